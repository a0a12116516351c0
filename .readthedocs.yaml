version: 2

build:
  os: ubuntu-24.04
  tools:
    python: "3.12"
  # Sphinx's source is the whole checkout, and not the folder of conf.py as Read the Docs assumes.
  commands:
    - python run.py docs
    - mkdir -p "$READTHEDOCS_OUTPUT/html"
    - cp -r build/site/. "$READTHEDOCS_OUTPUT/html"
