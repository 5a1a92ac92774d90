site_name: jaxsmooth
theme: readthedocs
validation:
  anchors: warn
nav:
  - Tutorial: index.md
  - models.md
  - time.md
  - continuous-time.md
  - smoothing.md
  - core.md
  - guide.md
  - simulators.md
  - kernels.md
  - own-kernel.md
  - fitting.md
  - learning.md
  - posterior.md
  - forecasts.md
  - panels.md
  - hierarchies.md
  - long-runs.md
  - errors.md
  - performance.md
  - paper.md
  - alternatives.md
  - api.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_options:
              warnings: false
