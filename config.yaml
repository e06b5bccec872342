# yaml-language-server: $schema=workflow/schemas/config.schema.json
# The experiments of McQuarrie, Chaudhuri, Willcox and Guo (arXiv 2408.03455).
# Every key is described in docs/settings.md. Figures find their experiments by these names.

seed: 0

presets:
  euler: &euler
    system: euler
    train_until: 0.06
    until: 0.15
    times: "0:0.15:401"
  heat: &heat
    system: heat
    diffusion: 0.005
    m: 20
    noise: 0.05
    train_until: 1
    until: 2
    lift: w=q**2
  seird: &seird
    system: seird
    until: 199
    times: "0:199:200"
    equations:
      # recovery is the paper's (1 - alpha) gamma, and mortality its alpha rho.
      equations:
        S: -beta * S * I
        E: beta * S * I - delta * E
        I: delta * E - (recovery + mortality) * I
        R: recovery * I
        D: mortality * I
      parameters: [beta, delta, recovery, mortality]
      initial: {time: 0, S: 0.994, E: 0.005, I: 0.001, R: 0, D: 0}

  paper: &paper
    method: paper
    gp_search: fast # "restarts" is the paper's scikit-learn fit: the same optimum, far more slowly
    gp_bounds: {variance: [1.0e-5, 1.0e+5], length_scale: [1.0e-5, 100], noise: [1.0e-16, 100]}
    jitter: 1.0e-8
    gamma_grid: [1.0e-16, 1.0e+4, 81]
    tuning_draws: 20
    stability_margin: 5
    draws: 500
  paper-euler: &paper-euler
    <<: [*euler, *paper]
    scale: {v: 100, p: 1.0e+5, zeta: 0.1}
    rank: 6
    points: 400
  paper-seird: &paper-seird
    <<: [*seird, *paper]
    gp_bounds: {variance: [1.0e-8, 1.0e+5], length_scale: [0.1, 100], noise: [1.0e-16, 0.5]}

experiments:
  euler-noisy: {<<: *paper-euler, m: 200, noise: 0.03}
  euler-noisy-1: {<<: *paper-euler, m: 200, noise: 0.01}
  euler-noisy-5: {<<: *paper-euler, m: 200, noise: 0.05}
  euler-sparse: {<<: *paper-euler, m: 50, noise: 0.01}
  euler-sparse-20: {<<: *paper-euler, m: 20, noise: 0.01}
  euler-sparse-80: {<<: *paper-euler, m: 80, noise: 0.01}

  heat: {<<: [*heat, *paper], scale: none, rank: 5, points: 80, initial_state: gp}

  seird-noisy-60: {<<: *paper-seird, m: 60, noise: 0.1, train_until: 59, points: 240}
  seird-noisy-90: {<<: *paper-seird, m: 90, noise: 0.1, train_until: 89, points: 360}
  seird-noisy-120: {<<: *paper-seird, m: 120, noise: 0.1, train_until: 119, points: 480}
  seird-sparse-60: {<<: *paper-seird, m: 10, noise: 0.05, train_until: 59, points: 240}
  seird-sparse-90: {<<: *paper-seird, m: 10, noise: 0.05, train_until: 89, points: 360}
  seird-sparse-120: {<<: *paper-seird, m: 10, noise: 0.05, train_until: 119, points: 480}

  # The same data under the refined method, with nothing chosen by hand.
  euler-noisy-refined: {<<: *euler, m: 200, noise: 0.03}
  euler-sparse-refined: {<<: *euler, m: 50, noise: 0.01}
  heat-refined: {<<: *heat}
  seird-sparse-120-refined: {<<: *seird, m: 10, noise: 0.05, train_until: 119}

# `snakemake --cores 2 sweep` runs these. Any setting of an experiment can be an axis.
sweeps:
  euler:
    experiment: euler-noisy
    method: [paper, refined]
    seed: [0, 1, 2, 3, 4]
    noise: [0.01, 0.03, 0.05]
    m: [20, 50, 80, 200]
  heat:
    experiment: heat
    method: [paper, refined]
    seed: [0, 1]
    noise: [0.01, 0.05]
    m: [10, 20]
  seird:
    experiment: seird-sparse-120
    method: [paper, refined]
    seed: [0, 1]
    noise: [0.05, 0.1]
    m: [10, 40]
