"""A small simulator: heat in a rod, with conductivity k and a source q. It notes each call, and fails where asked."""

import os
import sys
import time
from pathlib import Path

k, q, output = float(sys.argv[1]), float(sys.argv[2]), Path(sys.argv[3])
with Path("calls.txt").open("a") as calls:
    print(output.parent.name, file=calls)
if output.parent.name == os.environ.get("ROD_HANGS"):
    output.write_text("half written")
    time.sleep(600)
if output.parent.name in os.environ.get("ROD_FAILS", "").split():
    sys.exit("<b>the mesh is tangled</b>")
rows = [f"{x / 20},{q * x / 20 * (1 - x / 20) / (2 * k)}" for x in range(21)]
output.write_text("\n".join(["x,T", *rows, ""]))
