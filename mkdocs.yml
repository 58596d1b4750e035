site_name: nashgrid
site_description: Games between agents in energy systems, from one Pyomo model
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - Games:
      - Declaring a game: declaring.md
      - Solving: solving.md
      - Verifying: verifying.md
      - Built-in models: models.md
  - Distributed algorithms:
      - Seeking: seeking.md
      - Methods: methods.md
      - Tracking ADMM: tracking-admm.md
      - Gradient tracking and push-pull: tracking.md
      - Primal-dual methods: primal-dual.md
      - Barrier and penalty: cooperative.md
      - Feedback: feedback.md
      - Adding your own: own-algorithm.md
      - MPI and checkpoints: cluster.md
  - Case studies:
      - Command line and report: command-line.md
      - Studies: studies.md
      - MATPOWER and pandapower: formats.md
      - Sweeps: sweeps.md
  - Reference:
      - Benchmarks: benchmarks.md
      - API: api.md
      - Architecture: architecture.md
