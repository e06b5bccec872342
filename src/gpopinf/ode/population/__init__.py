"""Parameters that vary between experiments: nonlinear mixed-effects models."""
