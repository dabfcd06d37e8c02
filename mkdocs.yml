site_name: jaxcp
site_description: Batched, differentiable solvers for complementarity problems, in JAX
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false

nav:
  - index.md
  - tutorial.md
  - Stating a model:
      - problems.md
      - quadratic-programs.md
      - objectives.md
      - games.md
      - pyomo.md
      - contact.md
      - constraints.md
      - extended-horizontal-lcp.md
      - stochastic-lcp.md
      - sparse.md
      - examples.md
      - migrating.md
  - Solving:
      - solvers.md
      - failures.md
      - precision.md
      - error-bounds.md
      - compilation.md
      - speed.md
      - gpu.md
  - Derivatives:
      - derivatives.md
      - layers.md
  - Many scenarios:
      - sweeps.md
      - checkpoints.md
      - plots.md
  - reference.md
  - papers.md
  - architecture.md
