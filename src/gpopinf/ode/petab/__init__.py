"""PEtab problems, which state their own noise and bounds."""
