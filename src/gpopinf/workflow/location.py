"""Where the workflow's files are."""

from pathlib import Path


def workflow_root() -> Path:
    """The folder with the Snakefile, `workflow/` and the paper's config: in the wheel, or else the checkout."""
    package = Path(__file__).resolve().parents[1]
    bundle = package / "_bundle"
    if (bundle / "Snakefile").exists():
        return bundle
    return package.parents[1]
