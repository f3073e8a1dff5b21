"""`python -m elmix` is the same as `elmix`."""

from elmix.cli import main

if __name__ == "__main__":
    main()
