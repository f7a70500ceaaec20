"""`scenario-select`: the commands under one name."""

from runner.cli.terminal import run_command

COMMANDS = "select", "solve", "sweep", "status", "compare", "regress", "benchmark"


def main() -> None:
    run_command(*COMMANDS)


if __name__ == "__main__":
    main()
