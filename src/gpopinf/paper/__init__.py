"""GP-BayesOpInf as McQuarrie, Chaudhuri, Willcox and Guo state it (arXiv:2408.03455). Start at `fit.py`.

The algorithms are counted in their order of appearance. The typeset paper numbers them within its sections.

    Algorithm 1 (3.1)  OpPost        posterior.py
    Algorithm 2 (4.1)  GPFit         gp_fit.py
    Algorithm 3 (4.2)  OpInfError    opinf_error.py
    Algorithm 4 (4.3)  GPBayesOpInf  fit.py

The same functions serve the extensions of Appendix B. One trajectory is a list of one, and an ODE is another
`Dynamics`, whose steps are in `ode/paper_method.py`. A line number counts the procedure's heading as line 1.
"""
