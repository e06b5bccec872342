# The report's captions. A figure that is not listed takes the caption of its name's last word.
figures:
  explored: The quantities over the uncertain parameters, and the share of their variance that each parameter causes.
  progress: >-
    The error against the simulations spent: the median miss of a run that is left out, and the uncertainty of each
    quantity over the ranges.
  diagnostics: What the model was learned from, and how well it follows those data.
  forecast: The forecast and its band, with the observations.
  GP-BayesOpInf-diagram: The paper's method, from noisy snapshots to a forecast with a band.
  euler-fomdata: >-
    Euler: the initial state, with the points that its splines pass through, and the sparse observations
    at four places beside the noise-free solution.
  euler-dims: >-
    Euler, noisy data: the singular values reach the noise after six modes. The GPs of modes 5 and 6 are tight;
    mode 7 is mostly noise. Shading is three standard deviations.
  euler-ddts: >-
    Euler, noisy data: derivatives from the GPs, shaded to three standard deviations, and from finite
    differences of the same data. Note the two vertical scales.
  euler-draws: "Euler, noisy data: fifty draws of the first mode, and the mean and band of all the stable draws."
  euler-noisy-reduced: "Euler, noisy data: the forecast in POD coordinates."
  euler-noisy-full: "Euler, noisy data: the forecast at four places."
  euler-noisy-closeup: >-
    Euler, noisy data, at x = 0. No model on this basis can come closer to the truth than its projection does.
  euler-noisy-comparison: Euler at x = 0, as the noise grows.
  euler-sparse-fitandddts: "Euler, sparse data: the GPs of modes 1, 3 and 5, and their derivatives beside finite differences."
  euler-sparse-reduced: "Euler, sparse data: the forecast in POD coordinates."
  euler-sparse-full: "Euler, sparse data: the forecast at four places."
  euler-sparse-comparison: Euler at x = 0, as the snapshots grow in number.
  heat3-samples: "Heat: the five training inputs and the unseen one, and one noisy snapshot."
  heat3-reduced: "Heat: forecasts for three of the training inputs, in POD coordinates."
  heat3-full: "Heat: the same forecasts at three places."
  heat3-newparams: "Heat: the forecast for an input that the model never saw, in POD coordinates and at three places."
  seird-noisy: SEIRD from daily observations over three lengths of time.
  seird-sparse: SEIRD from ten observations of each state, on days of its own, over three lengths of time.
  method-comparison: >-
    The two methods on the same data. The paper's is given its rank, scales and operators; the refined one
    chooses them. The scores in each title are over all variables, places and times.
tables:
  progress: The error after each batch, as a share of the variation.
  cases: Every simulation. One that failed is left out of the model.
  seird-results: Posterior means of the SEIRD parameters, each beside the value in the paper, which had other random data.
  method-comparison: The two methods on the same data, for one seed.
  scores: >-
    Every experiment. An error of 1 is that of predicting the time mean. Coverage is the share of the truth inside
    the band. The interval score charges for width and for misses; lower is better. For your own data the
    scores are over forecast times that were held out by train_until, and the data's noise counts as a miss.
