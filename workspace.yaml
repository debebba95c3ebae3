load_from:
  - python_module:
      module_name: interference_pipeline.definitions
      location_name: interference
