"""`python -m xrqa_torch` is `xrqa`."""

from xrqa_torch.cli import main

main()
