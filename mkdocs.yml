site_name: randprox-jax
site_description: Randomized proximal splitting in JAX
site_dir: build/site
strict: true
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme: readthedocs
extra_css: [style.css]
markdown_extensions:
  - toc: {permalink: true}
hooks: [docs/reference_hook.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # Equinox makes the constructors at run time.
            force_inspection: true
            docstring_options: {warnings: false}
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - experiments.md
      - network.md
      - rate.md
  - How to:
      - problems.md
      - solving.md
      - failures.md
      - randomization.md
      - sparse.md
      - paths.md
      - differentiating.md
      - clients.md
      - long-runs.md
      - stepping.md
      - extending.md
      - migrating.md
  - Reference:
      - Every public name: reference.md
      - benchmarks.md
      - Terms:
          - functions.md
          - recipes.md
          - operators.md
      - Solves:
          - convergence.md
          - auto.md
          - derivatives.md
          - checkpoints.md
          - devices.md
          - accelerators.md
      - Methods:
          - solvers.md
          - randomizers.md
          - gradients.md
          - decoupling.md
          - coordinate-descent.md
          - activation.md
          - federated.md
      - Theory:
          - verifying.md
          - theorems.md
          - corrections.md
      - Bridges:
          - command-line.md
          - scikit-learn.md
          - cvxpy.md
          - optax.md
  - For contributors:
      - internals.md
