"""What the Snakemake workflow needs: its config, its plan and its jobs."""
