"""`scenario-select`: the commands under one name."""

from runner.cli.terminal import run_command


def main() -> None:
    run_command("select", "sweep", "status", "compare", "regress", "benchmark")


if __name__ == "__main__":
    main()
