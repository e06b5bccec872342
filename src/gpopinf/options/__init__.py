"""Every setting, as plain data. `gpopinf --help` reads these, so they import nothing heavy."""
