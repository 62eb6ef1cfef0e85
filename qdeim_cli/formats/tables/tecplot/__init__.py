"""Tecplot's text files. `syntax.py` splits one into records, `zones.py` finds their values, and `reader.py` steps."""
