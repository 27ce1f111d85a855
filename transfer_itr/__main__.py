"""Run the command line as ``python -m transfer_itr``."""

from transfer_itr.cli import main

if __name__ == "__main__":
    main()
