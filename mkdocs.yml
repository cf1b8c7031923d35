site_name: swpjax
site_description: Differentiable semiclassical wave packet dynamics in JAX
strict: true

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]

nav:
  - Solving: index.md
  - Choosing a method: methods.md
  - Trusting a result: trust.md
  - Plots: plots.md
  - Theory: theory.md
  - Gradients and fitting: fitting.md
  - Batch runs: batch.md
  - Result files: result-files.md
  - Spectra: spectra.md
  - Herman–Kluk: herman-kluk.md
  - Pulses, scattering and control: drives.md
  - Coupled surfaces: surfaces.md
  - Molecules: molecules.md
  - Tables and outside programs: potentials.md
  - Sharp edges: sharp-edges.md
  - GPUs and TPUs: accelerators.md
  - Performance: performance.md
  - API: api.md
  - Architecture: architecture.md

validation:
  anchors: warn
  omitted_files: warn

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.superfences
  - toc:
      permalink: true

extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
