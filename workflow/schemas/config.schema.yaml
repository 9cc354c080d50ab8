$schema: https://json-schema.org/draft/2020-12/schema
description: >-
  config.yaml, key by key; docs/config.md says what each means. Values that must agree with each
  other are checked in spde2/workflow/consistency.py.
type: object
additionalProperties: false
properties:
  offline: {type: boolean}
  precision: {enum: [single, double]}
  cases:
    type: object
    propertyNames: {$ref: "#/$defs/name"}
    additionalProperties: {$ref: "#/$defs/case"}
  datasets:
    type: object
    propertyNames: {$ref: "#/$defs/name"}
    additionalProperties: {$ref: "#/$defs/dataset"}
  study: {description: Checked by study.schema.yaml.}

$defs:
  name:
    description: a name of up to 60 letters, digits, "_" and "-"
    type: string
    pattern: "^[A-Za-z0-9][A-Za-z0-9_-]{0,59}\\Z"
  number: {type: number}
  positive: {type: number, exclusiveMinimum: 0}
  nonnegative: {type: number, minimum: 0}
  whole: {type: integer, minimum: 0}
  range: {type: array, items: {$ref: "#/$defs/positive"}, minItems: 2, maxItems: 2}
  clock:
    description: a time of day such as "14:07"
    type: string
    pattern: "^([01]?[0-9]|2[0-3]):[0-5][0-9](:00)?\\Z"
  longitude: {type: number, minimum: -180, maximum: 360}
  latitude: {type: number, minimum: -90, maximum: 90}
  train: {type: integer, minimum: 8}
  paths: {type: [string, array], minLength: 1, minItems: 1, items: {type: string, minLength: 1}}
  wind:
    type: [string, array, object]
    minLength: 1
    minItems: 1
    items: {type: string, minLength: 1}
    additionalProperties: false
    required: [path]
    properties:
      path: {$ref: "#/$defs/paths"}
      variables: {type: array, items: {type: string}, minItems: 2, maxItems: 2}
      level: {$ref: "#/$defs/number"}

  case:
    type: object
    additionalProperties: false
    properties:
      simulate: {$ref: "#/$defs/simulate"}
      goes: {$ref: "#/$defs/goes"}
      wind: {$ref: "#/$defs/wind"}
      given:
        type: object
        additionalProperties: false
        required: [damping]
        properties:
          damping: {$ref: "#/$defs/positive"}
          damping_sweep: {type: array, items: {$ref: "#/$defs/positive"}, uniqueItems: true}
      train: {$ref: "#/$defs/train"}
      models: {$ref: "#/$defs/models"}
      detect: {$ref: "#/$defs/detect"}
      figures: {$ref: "#/$defs/figures"}

  dataset:
    type: object
    additionalProperties: false
    required: [path]
    properties:
      path: {$ref: "#/$defs/paths"}
      wind: {$ref: "#/$defs/wind"}
      mask:
        type: [string, object]
        minLength: 1
        minProperties: 1
        additionalProperties: false
        properties:
          path: {type: string, minLength: 1}
          variable: {type: string, minLength: 1}
          invert: {type: boolean}
      smooth: {enum: [true, false, auto, exact, streaming]}
      stations: {type: [boolean, string], minLength: 1}
      scale: {enum: [linear, sqrt, log]}
      variable: {type: string}
      shape: {type: array, items: {type: integer, minimum: 1}, minItems: 1, maxItems: 3}
      time_range: {type: array, items: {type: [string, number, "null"]}, minItems: 2, maxItems: 2}
      date_format: {type: string}
      spacing: {type: number, exclusiveMinimum: 0}
      shot_time: {type: [number, string]}
      missing: {type: [number, array], items: {type: number}}
      box: {type: array, items: {type: number}, minItems: 2, maxItems: 4}
      quality: {enum: [high, medium, low]}
      train: {$ref: "#/$defs/train"}
      models: {$ref: "#/$defs/models"}
      detect: {$ref: "#/$defs/detect"}

  simulate:
    type: object
    required: [equation]
    properties:
      equation: {enum: [wave, advection]}
    allOf:
      - if: {required: [equation], properties: {equation: {const: wave}}}
        then: {$ref: "#/$defs/wave"}
      - if: {required: [equation], properties: {equation: {const: advection}}}
        then: {$ref: "#/$defs/advection"}

  wave:
    additionalProperties: false
    required: [seed, size, cells, boundary, time_step, frames, speed, damping, decay,
               observation_sd, process_sd, source_width, sources, change_step, anomalies]
    properties:
      <<: &either_equation
        equation: true
        seed: {$ref: "#/$defs/whole"}
        size: {$ref: "#/$defs/positive"}
        cells: {type: integer, minimum: 8}
        boundary: {enum: [periodic, reflecting]}
        time_step: {$ref: "#/$defs/positive"}
        frames: {type: integer, minimum: 16}
        decay: {$ref: "#/$defs/nonnegative"}
        observation_sd: {$ref: "#/$defs/positive"}
        process_sd: {$ref: "#/$defs/nonnegative"}
        source_width: {$ref: "#/$defs/positive"}
        change_step: {$ref: "#/$defs/whole"}
      speed:
        type: [number, object]
        exclusiveMinimum: 0
        additionalProperties: false
        required: [surface, increase, ripple, ripple_length, ripple_below, scatterers,
                   scatterer_width, scatterer_strength, limits, seed]
        properties:
          surface: {$ref: "#/$defs/positive"}
          increase: {$ref: "#/$defs/number"}
          ripple: {$ref: "#/$defs/number"}
          ripple_length: {$ref: "#/$defs/positive"}
          ripple_below: {type: number, minimum: 0, maximum: 1}
          scatterers: {type: integer, minimum: 0, maximum: 100000}
          scatterer_width: {$ref: "#/$defs/range"}
          scatterer_strength: {$ref: "#/$defs/nonnegative"}
          limits: {$ref: "#/$defs/range"}
          seed: {$ref: "#/$defs/whole"}
      damping: {$ref: "#/$defs/nonnegative"}
      ricker_lead: {$ref: "#/$defs/nonnegative"}
      sources: &wave_sources
        type: array
        items:
          type: object
          additionalProperties: false
          required: [x, y, amplitude, frequency]
          properties:
            <<: &any_source
              x: {$ref: "#/$defs/nonnegative"}
              y: {$ref: "#/$defs/nonnegative"}
              amplitude: {$ref: "#/$defs/number"}
            frequency: {$ref: "#/$defs/positive"}
            interval: {$ref: "#/$defs/positive"}
      anomalies: *wave_sources

  advection:
    additionalProperties: false
    required: [seed, size, cells, boundary, time_step, frames, velocity, diffusivity, decay,
               initial_sd, initial_range, observation_sd, process_sd, process_range, source_width,
               sources, change_step, anomalies]
    properties:
      <<: *either_equation
      boundary: {enum: [periodic]}
      velocity:
        type: object
        additionalProperties: false
        required: [x, y]
        properties: {x: {$ref: "#/$defs/number"}, y: {$ref: "#/$defs/number"}}
      diffusivity: {$ref: "#/$defs/positive"}
      initial_sd: {$ref: "#/$defs/nonnegative"}
      initial_range: {$ref: "#/$defs/positive"}
      process_range: {$ref: "#/$defs/positive"}
      sources:
        type: array
        items:
          type: object
          additionalProperties: false
          required: [x, y, amplitude]
          properties: *any_source
      anomalies:
        type: array
        items:
          type: object
          additionalProperties: false
          required: [x, y, amplitude, amplitude_after]
          properties: {<<: *any_source, amplitude_after: {$ref: "#/$defs/number"}}

  goes:
    type: object
    additionalProperties: false
    required: [satellite, day, start, hours, cadence_minutes, timezone, longitude, latitude, window]
    properties:
      satellite: {type: integer, minimum: 16, maximum: 19}
      product: {type: string}
      band: {type: integer, minimum: 1, maximum: 16}
      variable: {type: string}
      day: {type: string}
      start: {$ref: "#/$defs/clock"}
      hours: {type: number, exclusiveMinimum: 0, maximum: 8784}
      cadence_minutes: {$ref: "#/$defs/positive"}
      timezone: {type: string}
      longitude: {$ref: "#/$defs/longitude"}
      latitude: {$ref: "#/$defs/latitude"}
      window:
        type: array
        prefixItems:
          - {type: integer, minimum: 8, maximum: 1500}
          - {type: integer, minimum: 8, maximum: 2500}
        minItems: 2
        maxItems: 2
      quality: {enum: [high, medium, low]}
      quality_weights: {type: boolean}
      synthetic:
        type: object
        additionalProperties: false
        required: [seed, onset]
        properties: {seed: {$ref: "#/$defs/whole"}, onset: {$ref: "#/$defs/clock"}}

  # The names here and in detect.model come from spde2/models/registry.py.
  models:
    type: object
    additionalProperties: false
    minProperties: 1

  matrix: &matrix
    type: [number, array]
    minimum: 0
    maxItems: 3
    items: {type: array, items: {type: number}, maxItems: 3}

  fit_options:
    type: object
    additionalProperties: false
    properties:
      scheme: {enum: [exact, euler]}
      spectrum: {enum: [gaussian, matern]}
      periodic: {type: [boolean, array], items: {type: string}, maxItems: 3}
      noise: {enum: [uniform, coloured, adaptive]}
      modes: {type: integer, minimum: 1}
      viscoelastic: {type: boolean}
      sources: {type: boolean}
      medium: {type: boolean}
      covariates: {type: array, items: {type: string, minLength: 1}, maxItems: 16, uniqueItems: true}
      growth: {enum: [random_walk, ar1]}
      bounds: {type: array, items: {type: [number, "null"]}, minItems: 2, maxItems: 2}
      optimizer: {enum: [lbfgs, adam]}
      max_iterations: {type: integer, minimum: 1}
      operator: {type: string, minLength: 1}
      fixed: {type: object}
    # An operator brings its own names, which the fit checks.
    if: {required: [operator]}
    then:
      properties:
        fixed:
          additionalProperties: {type: number}
          properties: {forcing_shape: *matrix, coloured_shape: *matrix, source_shape: *matrix}
    else:
      properties:
        fixed: {$ref: "#/$defs/fixed"}

  fixed:
    type: object
    additionalProperties: false
    properties:
      damping: {$ref: "#/$defs/nonnegative"}
      decay: {$ref: "#/$defs/nonnegative"}
      diffusion: *matrix
      advection: {type: [number, array], items: {type: number}, maxItems: 3}
      forcing_variance: {$ref: "#/$defs/nonnegative"}
      forcing_shape: *matrix
      obs_variance: {$ref: "#/$defs/positive"}
      mean: {$ref: "#/$defs/number"}
      viscosity: {$ref: "#/$defs/nonnegative"}
      smoothness: {$ref: "#/$defs/positive"}
      coloured_variance: {$ref: "#/$defs/nonnegative"}
      coloured_shape: *matrix
      growth_variance: {$ref: "#/$defs/nonnegative"}
      growth_shape: *matrix
      growth_decay: {$ref: "#/$defs/nonnegative"}
      mixing: {$ref: "#/$defs/nonnegative"}
      jitter_variance: {$ref: "#/$defs/nonnegative"}
      jitter_shape: *matrix
      flow_length: {$ref: "#/$defs/positive"}
      flow_memory: {$ref: "#/$defs/positive"}
      source_variance: {$ref: "#/$defs/nonnegative"}
      source_shape: *matrix
      source_time: {$ref: "#/$defs/positive"}
      loss: {$ref: "#/$defs/nonnegative"}
      standing: {type: number, minimum: 0, maximum: 1}
      local_variance: {$ref: "#/$defs/nonnegative"}
      local_range: {$ref: "#/$defs/positive"}
      local_time: {$ref: "#/$defs/positive"}
      local_damping: {$ref: "#/$defs/positive"}
      site_variance: {$ref: "#/$defs/nonnegative"}
      slow_variance: {$ref: "#/$defs/nonnegative"}
      slow_range: {$ref: "#/$defs/positive"}
      slow_time: {$ref: "#/$defs/positive"}
      error_variance: {$ref: "#/$defs/nonnegative"}
      lasting_variance: {$ref: "#/$defs/nonnegative"}
      lasting_range: {$ref: "#/$defs/positive"}
      offset_variance: {$ref: "#/$defs/nonnegative"}
      elevation_share: {$ref: "#/$defs/nonnegative"}

  detect:
    type: object
    additionalProperties: false
    properties:
      model: {type: string}
      beside: {type: array, items: {type: string}, uniqueItems: true}
      methods: {type: array, items: {enum: [matched, paper]}, minItems: 1, uniqueItems: true}
      ewma: {type: number, exclusiveMinimum: 0, maximum: 1}
      factor: {$ref: "#/$defs/positive"}
      burn_in: {$ref: "#/$defs/whole"}
      false_alarm: {type: number, exclusiveMinimum: 0, exclusiveMaximum: 1}
      run_length: {type: number, exclusiveMinimum: 1}
      direction: {enum: [up, down, both]}

  figures:
    type: object
    additionalProperties: false
    properties:
      times: {type: array, items: {$ref: "#/$defs/nonnegative"}, minItems: 2, maxItems: 10}
      wavenumbers:
        type: array
        items: {type: array, items: {type: integer}, minItems: 2, maxItems: 2}
        minItems: 1
        maxItems: 20
      onset: {$ref: "#/$defs/clock"}
      places:
        type: object
        additionalProperties:
          type: object
          additionalProperties: false
          required: [longitude, latitude]
          properties:
            longitude: {$ref: "#/$defs/longitude"}
            latitude: {$ref: "#/$defs/latitude"}
