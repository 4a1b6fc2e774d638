# The hooks use the tools of your own environment: python -m pip install -e ".[lint]"
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, jupyter, markdown]
      - id: stored-files
        name: what release 0.1 stored is never rewritten
        entry: git diff --cached --exit-code --name-only --diff-filter=MDR -- tests/stored/v1
        language: system
        pass_filenames: false
        always_run: true
