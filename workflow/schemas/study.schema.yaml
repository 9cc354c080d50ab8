$schema: https://json-schema.org/draft/2020-12/schema
description: The `study` entry of config.yaml. docs/study.md explains each key.
type: object
properties:
  study:
    type: object
    additionalProperties: false
    properties:
      preset: {enum: [tiny, quick, full]}
      seeds: {type: integer, minimum: 2, maximum: 2000}
      cases: {type: array, minItems: 1, uniqueItems: true, items: {type: string}}
      models:
        type: array
        minItems: 1
        uniqueItems: true
        items: {enum: [second_order, euler, conventional, wave, medium, differencing]}
      amplitudes:
        type: array
        minItems: 1
        maxItems: 20
        uniqueItems: true
        items: {type: number, minimum: 0.0001, maximum: 1000}
