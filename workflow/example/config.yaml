# yaml-language-server: $schema=../schemas/config.schema.json
# A gpopinf study. Run it with `gpopinf run --cores 2`, then open results/report.html.
# Every option of `gpopinf fit`, `estimate` and `predict` is a key here, with _ in place of -.

seed: 0

experiments:
  # A reduced model of snapshots. Put your own files in `data`, one per trajectory.
  waves:
    data: [waves.nc]
    train_until: 20 # later snapshots are held out, and the forecast is scored on them
    until: 30 # the model must be stable up to here
    times: waves.nc # forecast at this file's times; or "START:STOP:COUNT"
    # method: paper            # default refined
    # rank: 4                  # default auto
    # operators: cAH           # default: chosen from the data
    # lift: ["w=height**2"]    # added variables
    # inputs: [forcing.csv]    # time and u(t), one table per trajectory
    # draws: 500

  # The parameters of an ODE.
  outbreak:
    data: [outbreak.csv]
    equations: sir.yaml
    until: "2024-04-15"

# `gpopinf run --cores 2 sweep` thins the snapshots, adds noise, and scores on the held-out times.
sweeps:
  waves:
    experiment: waves
    method: [paper, refined]
    noise: [0, 0.3] # as a share of each variable's RMS about its mean
    m: [25, 50]
