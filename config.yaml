# Everything that the workflow runs. docs/config.md lists every key.
# "Not given" marks a value that the paper leaves out. Each was fixed, for the reason beside it,
# before any detector was run.

offline: false # true: never touch the network

# Your own data, through the same rules. Paths start from the working directory. For example:
#   smoke: {path: smoke.nc, variable: AOD}
#   air: {path: readings.csv, stations: positions.csv}
datasets: {}

# Delete a case, or set it to null, to leave it out.
cases:
  # Experiment I: a damped wave in a uniform medium.
  wave:
    simulate:
      equation: wave
      seed: 1
      size: 10
      cells: 100
      # Not given. The paper's peaks lie on multiples of size/cells, the grid of a torus, and its
      # Fourier basis assumes one. The other choice is "reflecting".
      boundary: periodic
      time_step: 0.012
      frames: 650
      speed: 1.4
      damping: 0.22
      decay: 0.015
      observation_sd: 0.05
      process_sd: 0.02 # Not given: as in Experiment II. Each cell's rate, per root second.
      source_width: 0.2 # Not given: a Gaussian of two cells, the narrowest that the grid resolves.
      # Places not given: scattered, at least 1.4 from each other and from the anomalies.
      # Amplitudes and frequencies span the paper's ranges.
      sources:
        - {x: 1.2, y: 1.6, amplitude: 40, frequency: 1.1}
        - {x: 4.1, y: 0.9, amplitude: 28, frequency: 2.6}
        - {x: 8.9, y: 3.4, amplitude: 45, frequency: 0.8}
        - {x: 5.6, y: 3.7, amplitude: 50, frequency: 2.0}
        - {x: 2.7, y: 4.3, amplitude: 33, frequency: 3.2}
        - {x: 7.3, y: 5.9, amplitude: 36, frequency: 1.4}
        - {x: 4.6, y: 6.6, amplitude: 25, frequency: 0.5}
        - {x: 0.9, y: 8.8, amplitude: 47, frequency: 2.9}
        - {x: 5.2, y: 9.0, amplitude: 31, frequency: 1.7}
        - {x: 8.6, y: 8.3, amplitude: 42, frequency: 2.3}
      change_step: 450
      anomalies:
        - {x: 7.2, y: 1.5, amplitude: 350, frequency: 1.8}
        - {x: 2.2, y: 7.0, amplitude: 350, frequency: 1.4}
    train: 350 # The fit sees this many frames; the detectors watch the rest.
    models:
      # The paper's model. Any option of spde2.fit can stand here, such as "scheme: euler".
      second_order: {periodic: true, noise: uniform, spectrum: gaussian}
      wave: {periodic: true} # Not the paper's: spde2's model for measured waves, to compare.
    detect:
      methods: [paper, matched] # The first heads detection.json; matched is spde2's default.
      ewma: 0.15 # λ
      factor: 1.2 # k: the paper's alarm is M_t > k·M_base
      burn_in: 50 # Not given: frames left out of M_base while the filter settles.
      false_alarm: 0.05 # of the matched detector, over the watched frames
    figures:
      times: [1.2, 3.0, 5.04, 5.76, 6.6, 7.44]

  # Experiment II: Ricker wavelets in a layered medium, on the timeline of the paper's results.
  seismic: &seismic
    simulate: &seismic_simulation
      equation: wave
      seed: 2
      size: 10
      cells: 120
      boundary: periodic # Not given: as for the wave case.
      time_step: 0.008
      frames: 900
      speed:
        # surface + increase·y/size + ripple·sin(2πx/ripple_length) where y/size > ripple_below
        surface: 1.0
        increase: 1.6
        ripple: 0.15
        ripple_length: 1.5
        ripple_below: 0.3
        scatterers: 40
        scatterer_width: [0.15, 0.4] # Not given: under a wavelength, so that they scatter.
        scatterer_strength: 0.5 # Not given: about what takes the layers to the paper's limits.
        limits: [0.7, 3.2]
        seed: 0 # The medium stays the same when the noise's seed changes.
      damping: 0.18
      decay: 0.008
      observation_sd: 0.04
      process_sd: 0.02
      source_width: 0.167 # Not given: two cells again.
      # Not given: periods from switching a source on to its first peak. 0.225 is the zero crossing
      # before the main lobe, so the force has no jump and a delay counts from when it starts to
      # push. A whole wavelet (1.0) is all but silent for longer than the paper's delay.
      ricker_lead: 0.225
      # Places not given: scattered over all depths. The rest spans the paper's ranges.
      sources:
        - {x: 1.4, y: 4.2, amplitude: 48, frequency: 2.2, interval: 1.50}
        - {x: 5.3, y: 1.1, amplitude: 40, frequency: 2.6, interval: 1.26}
        - {x: 8.4, y: 2.9, amplitude: 56, frequency: 3.0, interval: 1.38}
        - {x: 4.7, y: 5.4, amplitude: 60, frequency: 2.4, interval: 1.20}
        - {x: 8.8, y: 6.1, amplitude: 44, frequency: 3.2, interval: 1.44}
        - {x: 2.9, y: 8.6, amplitude: 52, frequency: 2.8, interval: 1.32}
      change_step: 600
      # Frequencies and intervals not given: within the ranges of the other sources.
      anomalies:
        - {x: 2.5, y: 1.5, amplitude: 300, frequency: 2.5, interval: 1.3}
        - {x: 7.5, y: 8.3, amplitude: 280, frequency: 2.9, interval: 1.4}
    train: 350
    models:
      second_order: {periodic: true, noise: uniform, spectrum: gaussian}
      wave: {periodic: true}
      # Not the paper's: second_order with a map of the speed. To leave it out, drop `beside` too.
      medium: {periodic: true, spectrum: gaussian}
    detect:
      <<: &seismic_detection
        {methods: [paper, matched], ewma: 0.15, factor: 1.2, burn_in: 50, false_alarm: 0.05}
      beside: [medium]
    figures:
      times: [1.2, 3.2, 4.48, 5.12, 6.0, 7.1]

  # Experiment II again, on the timeline of the paper's set-up, which contradicts its results.
  # Everything else is taken from the case above.
  seismic_long:
    <<: *seismic
    simulate:
      <<: *seismic_simulation
      frames: 1500
      change_step: 1100
    train: 850
    models:
      second_order: {periodic: true, noise: uniform, spectrum: gaussian}
    detect: *seismic_detection
    figures: null

  # Example III: advection and diffusion, where two of ten sources weaken.
  advection:
    simulate:
      equation: advection
      seed: 3
      size: 1
      cells: 40
      boundary: periodic # Not given: both models assume it.
      time_step: 0.1
      frames: 34
      velocity: {x: 1, y: 0}
      diffusivity: 0.02 # The paper's Σ here, in ∇·Σ∇ with no ½.
      decay: 0.1
      initial_sd: 1
      initial_range: 0.25
      observation_sd: 0.05 # Not given: as in Experiment I.
      process_sd: 0.1 # Not given: per root time, so that a step adds less than the line above.
      process_range: 0.05 # Not given: a Gaussian covariance of two cells.
      source_width: 0.0316 # √0.001
      # Places not given: scattered, at least 0.2 apart.
      sources:
        - {x: 0.12, y: 0.14, amplitude: 10}
        - {x: 0.55, y: 0.09, amplitude: 10}
        - {x: 0.84, y: 0.24, amplitude: 10}
        - {x: 0.58, y: 0.43, amplitude: 10}
        - {x: 0.11, y: 0.56, amplitude: 10}
        - {x: 0.89, y: 0.52, amplitude: 10}
        - {x: 0.37, y: 0.67, amplitude: 10}
        - {x: 0.21, y: 0.88, amplitude: 10}
      change_step: 20
      anomalies:
        - {x: 0.33, y: 0.31, amplitude: 10, amplitude_after: 5}
        - {x: 0.71, y: 0.78, amplitude: 10, amplitude_after: 5}
    # Both models are given the simulation's velocity, diffusivity, decay and observation noise;
    # the second-order model through its overdamped limit. The paper has no value for the noise
    # that stands for the sources, so each model estimates it from the training frames.
    given:
      damping: 1 # Not given: the authors' code fixes γ = 1.
      damping_sweep: [1, 3, 10, 30, 100] # claims.csv has a verdict at each.
    train: 16
    models:
      second_order: {periodic: true, noise: uniform, spectrum: gaussian}
      conventional: {periodic: true, noise: uniform, spectrum: gaussian}
    detect:
      # The paper has no alarm for this example. claims.csv also has the second-order model's at
      # each γ, and with its parameters fitted and with sources.
      model: second_order
      beside: [conventional]
      methods: [matched, paper]
      ewma: 0.15
      factor: 1.2
      burn_in: 5
      false_alarm: 0.05
    figures:
      times: [0, 0.3, 0.8, 1.4, 1.9, 2.2, 2.7, 3.3]
      # Cycles across the domain, along x and y.
      wavenumbers: [[0, 0], [0, 1], [0, 2], [0, 3], [1, 0], [2, 0], [3, 0], [1, 1], [2, 2], [3, 3]]

  # The application: smoke over Los Angeles, from GOES-18. For another fire, copy this case under
  # a new name and change `goes` and `figures`.
  kenneth:
    goes:
      satellite: 18
      day: "2025-01-09"
      start: "08:00" # Not given: the ten hours that begin in daylight and reach the paper's 17:30.
      hours: 10
      cadence_minutes: 20
      timezone: America/Los_Angeles
      longitude: -118.2437
      latitude: 34.0522
      window: [40, 40] # rows, columns
      quality: low # Not given: the lowest flag accepted. Thick smoke is often flagged low.
      quality_weights: false # true: trust flagged pixels less. The paper's noise is even.
    # No `train`: as in the paper, these fits see every frame. Scores and alarms come from fits of
    # their own, on the first half.
    models:
      second_order: {periodic: true, noise: uniform, spectrum: gaussian, optimizer: adam}
      conventional: {periodic: true, noise: uniform, spectrum: gaussian, optimizer: adam}
      transport: {}
    figures:
      wavenumbers: [[1, 0], [1, 1], [1, 2], [1, 3]]
      onset: "14:07"
      places:
        Kenneth: {longitude: -118.67, latitude: 34.19}
        Palisades: {longitude: -118.54, latitude: 34.07}
        Eaton: {longitude: -118.07, latitude: 34.20}

  # A synthetic plume, written as ABI files, through the same reader, crop and figures.
  goes_demo:
    goes:
      # With this key the scans are made up, not downloaded. A second source starts at the onset.
      synthetic: {seed: 4, onset: "14:07"}
      satellite: 18
      day: "2025-01-09"
      start: "08:00"
      hours: 10
      cadence_minutes: 20
      timezone: America/Los_Angeles
      longitude: -118.2437
      latitude: 34.0522
      window: [40, 40]
    models:
      second_order: {periodic: true, noise: uniform, spectrum: gaussian}
      conventional: {periodic: true, noise: uniform, spectrum: gaussian}
      transport: {sources: true}
    figures:
      wavenumbers: [[1, 0], [1, 1], [1, 2], [1, 3]]

# The size of `snakemake study`, which is no part of the default run: see docs/study.md.
study: quick
