id: sdr_cr_receiver
label: sdr-cr Receiver
category: '[sdr-cr]'
flags: [python]

parameters:
- {id: channels, label: Channels, dtype: int, default: '2'}
- {id: samp_rate, label: Sample rate (Hz), dtype: real, default: samp_rate}
- {id: config, label: Settings file, dtype: file_open, default: ''}
- id: assignments
  label: More settings
  dtype: raw
  default: "['sensing.noise_dbfs=-60']"
- {id: publish, label: Publish on, dtype: string, default: 'tcp://127.0.0.1:5755'}
- {id: command, label: sdr-cr command, dtype: string, default: sdr-cr}

inputs:
- {domain: stream, dtype: complex, multiplicity: '${channels}'}

outputs:
- {label: beam, domain: stream, dtype: complex}
- {id: decision, domain: message, optional: true}

asserts:
- ${ 1 <= channels <= 16 }

templates:
  imports: |-
    import os
    import sys
    sys.path.append(os.environ.get('GRC_HIER_PATH', os.path.expanduser('~/.grc_gnuradio')))
    import sdr_cr_receiver
  make: |-
    sdr_cr_receiver.Receiver(${channels}, ${samp_rate}, ${config}, ${assignments}, ${publish}, ${command})

documentation: |-
  Senses the band, forms a beam and decides the transmit power. The receiver runs in a process of
  its own, so give the full path of sdr-cr if it is not on the PATH.

  beam: the beamformed data sections, one after another.
  decision: one dictionary a frame, with power_scale, occupancy and its time window.

file_format: 1
