# Every rule of the workflow, on data small enough for CI.
experiments:
  euler-sparse:
    {system: euler, method: paper, m: 40, noise: 0.01, train_until: 0.06, until: 0.1, rank: 6, draws: 40, times: "0:0.1:41"}
  epidemic:
    system: seird
    m: 12
    noise: 0.05
    train_until: 119
    draws: 40
    equations:
      equations: {S: -beta*S*I, E: beta*S*I - delta*E, I: delta*E - 0.0975*I}
      parameters: [beta, delta]
sweeps:
  small:
    experiment: euler-sparse
    rank: [6, 12]
    method: [refined]
    m: [12]
