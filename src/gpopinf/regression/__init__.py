"""The paper's weighted regression and its tuning of γ, for both wings."""
