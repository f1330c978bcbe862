"""`python -m mlcb_torch` is the `mlcb` command."""

from mlcb_torch.cli.main import main

if __name__ == "__main__":
    main()
