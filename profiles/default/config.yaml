# Snakemake reads this profile by itself. Its `code` trigger is left out, because that goes by a
# script's date. Each rule's `code` param goes by the content of the script and of its imports.
rerun-triggers: [input, mtime, params, software-env]
