site_name: spidersqn-jax
theme: readthedocs
nav:
  - A first fit: index.md
  - From a table to predictions: tables.md
  - Your loss and data: losses.md
  - What the status means: status.md
  - Going further:
      - Standard errors: errors.md
      - Bounds and L1 penalties: constraints.md
      - Groups, sets and other penalties: penalties.md
      - Sweeps and cross-validation: sweeps.md
      - Small networks to many digits: networks.md
      - Derivatives of a fit: derivatives.md
      - Recipes: recipes.md
      - Optax chains: chains.md
      - Large data and many devices: scale.md
      - GPUs and TPUs: accelerators.md
      - Streams: streams.md
      - Checkpoints: checkpoints.md
  - Reference:
      - API: api.md
      - Commands: cli.md
      - Data files: files.md
      - The default optimizer: auto.md
      - The paper's algorithms: algorithms.md
      - Architecture: architecture.md
  - Evidence:
      - About the benchmarks: benchmarks.md
      - Real models: models.md
      - Time: performance.md
      - Passes: passes.md
      - Penalties and sweeps: benchmarks-penalties.md
      - Networks: benchmarks-networks.md
      - Large data: benchmarks-scale.md
      - Tables and standard errors: benchmarks-tables.md
      - The paper's study: reproduction.md
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
