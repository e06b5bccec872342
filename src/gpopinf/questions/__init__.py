"""What is asked of a model. Each question is one file, and sees only `models.base.Model`."""
