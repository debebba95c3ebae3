load_from:
  - python_module:
      module_name: interference_pipeline.orchestration.standalone
      location_name: interference
