"""The live page that ``apcd view`` serves."""
