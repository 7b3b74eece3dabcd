site_name: spidersqn-jax
theme: readthedocs
nav:
  - Choosing a method: index.md
  - The paper's algorithms: algorithms.md
  - The default optimizer: auto.md
  - Your loss and data: losses.md
  - Recipes: recipes.md
  - What the status means: status.md
  - Bounds and L1 penalties: constraints.md
  - Derivatives of a fit: derivatives.md
  - Scale:
      - Large data and many devices: scale.md
      - Streams: streams.md
      - Checkpoints: checkpoints.md
  - Command line:
      - Commands: cli.md
      - Data files: files.md
  - Measurements:
      - Real models: models.md
      - Time: performance.md
      - Passes: passes.md
      - The paper's study: reproduction.md
      - Theory: theory.md
  - API: api.md
  - Architecture: architecture.md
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
