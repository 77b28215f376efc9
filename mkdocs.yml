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
            inherited_members: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Problems:
      - problems.md
      - functions.md
      - recipes.md
      - operators.md
  - Solving:
      - solving.md
      - auto.md
      - sparse.md
      - failures.md
      - command-line.md
      - federated.md
      - accelerators.md
      - devices.md
      - checkpoints.md
  - Methods:
      - solvers.md
      - randomizers.md
      - gradients.md
      - decoupling.md
      - coordinate-descent.md
      - activation.md
      - stepping.md
      - extending.md
  - Learning:
      - differentiating.md
      - optax.md
  - Theory:
      - verifying.md
      - theorems.md
      - corrections.md
  - Peers:
      - migrating.md
      - scikit-learn.md
      - cvxpy.md
      - benchmarks.md
  - reference.md
