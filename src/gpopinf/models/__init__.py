"""A fitted model as one object that answers for itself. Nothing above this folder asks which kind it is."""
