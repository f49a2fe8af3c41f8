site_name: dfa4sil
site_description: Dynamic factor analysis of sparse, irregular longitudinal data
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
nav:
  - index.md
  - Tutorials:
      - quickstart.md
      - two-hospitals.md
      - ibd.md
      - risk.md
      - two-assays.md
      - tutorial.md
      - application.md
      - r.md
  - Guides:
      - reading.md
      - fitting.md
      - robust.md
      - number-of-factors.md
      - choosing.md
      - choosing-a-model.md
      - measurements.md
      - prior-knowledge.md
      - model-checks.md
      - interpreting.md
      - testing.md
      - relations.md
      - outcomes.md
      - plots.md
      - simulation.md
      - command-line.md
  - Methods:
      - model.md
      - engines.md
      - variational.md
      - long-series.md
  - Extending:
      - write-a-kernel.md
      - write-an-engine.md
      - write-a-prior.md
      - write-a-likelihood.md
      - interfaces.md
  - Measured results:
      - accuracy.md
      - evidence.md
      - performance.md
  - Reference:
      - glossary.md
      - api.md
      - file-format.md
      - contributing.md
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., plugins]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            members_order: source
