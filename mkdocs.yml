site_name: scg_jax
site_description: Smooth minimisation in JAX by a spectral conjugate gradient method
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "!^traits$", "!^coefficients$"]

nav:
  - Home: index.md
  - Using it:
      - interface.md
      - fitting.md
      - statuses.md
      - options.md
      - constraints.md
      - batches.md
      - global-search.md
      - long-runs.md
      - derivatives.md
      - choosing.md
  - With other tools:
      - recipes.md
      - migrating.md
      - jax-tools.md
      - compiling.md
  - How it works:
      - algorithm.md
      - curvature.md
      - methods.md
      - architecture.md
  - Measurements:
      - benchmarks.md
      - paper.md
      - problems.md
  - reference.md
