"""`bqfpf export`."""

from argparse import Namespace

from bqfpf.simulators.run_table import export_journal


def export(options: Namespace) -> None:
    print(f"Wrote {export_journal(options.journal, options.table)} runs to {options.table}")
