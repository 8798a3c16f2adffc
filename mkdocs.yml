site_name: mrseg
site_description: Segment and measure brain MRI in seconds
copyright: mrseg is for research. It is not a medical device.
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site asks no other host for anything
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

extra_css: [style/manual.css]
hooks: [scripts/site/hooks.py]
plugins:
  - search:
      separator: '[\s\-,:;()\[\]"`/]+|\.(?!\d)'  # or "(WMH)" would not be found by WMH
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}  # the types are in the signatures
            filters: ["!^_"]
            force_inspection: true  # some functions gain their keywords when they are imported
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 3}

nav:
  - Start here: index.md
  - Tasks:
      - Segmenting a scan: usage.md
      - A study, from DICOM to the paper: study.md
      - Change between visits: change.md
      - White matter lesions: lesions.md
      - Coming from FreeSurfer: freesurfer.md
      - Coming from FSL, ANTs or SPM: switching.md
  - Checking results:
      - Looking at a result: checking.md
      - Reviewing a cohort (QC): review.md
      - Warnings and quality measures: warnings.md
      - Corrections by hand: corrections.md
      - Comparing two segmentations: comparing.md
  - More measures:
      - Structures: structures.md
      - Cortical surfaces and thickness: cortex.md
      - Centiles for age: norms.md
      - MNI space and regions: mni.md
      - Group analysis on the surface: surface-analysis.md
  - Large studies:
      - Cohorts and BIDS: cohorts.md
      - Times, ages and covariates: facts.md
      - Clusters and workflows: pipelines.md
      - Exporting to other tools: export.md
  - Reference:
      - Commands: commands.md
      - Python: python.md
      - Inputs: inputs.md
      - Outputs: outputs.md
  - Method:
      - The model: model.md
      - Accuracy and speed: accuracy.md
      - The EM library: em.md
      - Worked examples of EM: examples.md
      - Architecture: architecture.md
      - Data and credits: repository/data/README.md
