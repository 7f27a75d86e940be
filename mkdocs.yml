site_name: fmodels
docs_dir: .
site_dir: build/site
exclude_docs: |
  *
  !/README.md
  !/CHANGELOG.md
  !/docs/**
  !/notebooks/*.ipynb
  !/fmodels/datasets/LICENSE-libpysal.txt
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
plugins:
  - search
  - same-dir
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - README.md
  - Manual:
      - docs/data.md
      - docs/questions.md
      - docs/inference.md
      - docs/covariance.md
      - docs/batch.md
      - docs/command-line.md
      - docs/from-other-tools.md
      - docs/file-format.md
  - Models:
      - docs/mixed.md
      - docs/profile.md
      - docs/classifier.md
      - docs/gmrf.md
      - docs/disease.md
      - docs/dirichlet.md
  - Reference:
      - docs/api/data.md
      - docs/api/models.md
      - docs/api/results.md
  - docs/benchmarks.md
  - docs/benchmark-tables.md
  - docs/architecture.md
  - CHANGELOG.md
