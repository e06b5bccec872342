"""Reading an ODE's equations, experiments and doses."""
