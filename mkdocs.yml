site_name: torch_gtsp
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.indexes]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
hooks: [docs/mathml.py]
exclude_docs: |
  *.py
  __pycache__/
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Getting started: index.md
  - Build a network:
      - Networks on complexes: networks.md
      - Filters: layers.md
      - The solve as a layer: solve.md
      - "Tutorial: Ohm's law and the diode": tutorial.md
      - Complexes: complexes.md
      - Meshes: meshes.md
      - The learning problem: learning.md
      - Spectra and bands: spectra.md
  - Train and sweep it:
      - Your own model: own_model.md
      - Training runs: training.md
      - Sweeps: sweeps.md
      - Configs and Hydra: hydra.md
      - Your own Lightning script: lightning.md
      - Many graphs: many_graphs.md
      - FlowNet: flow_net.md
      - Datasets: datasets.md
  - Fill a table:
      - Commands and notebooks: filling.md
      - Totals, forecasts and scikit-learn: afterwards.md
      - Bad readings: checking.md
      - Formats and limits: formats.md
      - The default model: model.md
  - Use another group:
      - Groups: groups.md
      - Phases: phases.md
      - Homology and codes: homology.md
      - From the paper to the code: paper.md
  - Benchmarks:
      - Models: studies/benchmark.md
      - Speed: speed.md
  - Studies:
      - studies/index.md
      - Heat: studies/heat.md
      - Currency: studies/currency.md
      - Traffic: studies/traffic.md
      - Coauthorship: studies/coauthorship.md
      - Road flows: studies/roads.md
      - Flow completion: studies/completion.md
      - An unseen city: studies/unseen_city.md
      - Power interchange: studies/interchange.md
      - Circuits: studies/circuits.md
      - Projective plane: studies/projective_plane.md
      - Toric code: studies/toric_code.md
  - API:
      - api/index.md
      - nn: api/nn.md
      - pyg: api/pyg.md
      - topology: api/topology.md
      - hodge: api/hodge.md
      - groups: api/groups.md
      - algebra: api/algebra.md
      - data: api/data.md
      - models: api/models.md
      - training: api/training.md
      - sklearn: api/sklearn.md
      - plot: api/plot.md
      - testing: api/testing.md
      - linalg: api/linalg.md
  - Bibliography: bibliography.md
  - Developing: developing.md
