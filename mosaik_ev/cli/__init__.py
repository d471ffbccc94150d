"""The command line. Nothing heavy is imported until a command runs."""


def main() -> int:
    from mosaik_ev.cli.app import run_command

    return run_command()
