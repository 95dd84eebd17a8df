"""`distpolar study`, with its results in scaling/runs/study."""

import argparse
import sys
from pathlib import Path

from distpolar import DistpolarError
from distpolar.cli.commands.study.command import run_study
from distpolar.cli.commands.study.flags import add_study
from distpolar.cli.descriptions import COMMANDS


def main() -> None:
    about = COMMANDS["study"].about
    parser = argparse.ArgumentParser(description=about, formatter_class=argparse.RawTextHelpFormatter)
    add_study(parser, Path("scaling", "runs", "study"))
    try:
        run_study(parser.parse_args())
    except DistpolarError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
