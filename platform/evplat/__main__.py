"""`python -m evplat` is the `evplat` command."""

from evplat.cli import main

if __name__ == "__main__":
    main()
