"""An ODE's equations, experiments and doses."""
