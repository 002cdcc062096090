"""gr-dtv's DVB-T modem between two files: 2k mode, QPSK, rate 1/2 and a guard of 1/32.

    /usr/bin/python3 dvbt_modem.py send packets.ts samples.cf32
    /usr/bin/python3 dvbt_modem.py receive samples.cf32 packets.ts

It runs under GNU Radio's own Python, and knows nothing of sdr-cr. dvbt.py calls it.
"""

import sys

from gnuradio import blocks, digital, dtv, fft, gr

# The standard's sizes for this mode.
FFT_SAMPLES, GUARD_SAMPLES, CARRIERS, DATA_CARRIERS = 2048, 64, 1705, 1512
GROUP_PACKETS = 8  # the scrambler starts again after so many
REED_SOLOMON = 2, 8, 0x11D, 255, 239, 8, 51, GROUP_PACKETS  # (255, 239), shortened by 51 bytes
BRANCHES, BRANCH_STEP_BYTES = 12, 17  # of the outer interleaver
OUTER = GROUP_PACKETS * BRANCH_STEP_BYTES, BRANCHES, BRANCH_STEP_BYTES
MODE = dtv.MOD_QPSK, dtv.NH
SIGNALLED = *MODE, dtv.C1_2, dtv.C1_2, dtv.GI_1_32, dtv.T2k, 0, 0  # with no cell identifier
ASSUMED_SNR_DB = 10  # weighs the two terms of the timing metric; about that of dvbt.py's link
VITERBI_BLOCK_BITS = 768  # a whole number of bytes at every code rate


def send():
    return gr.sizeof_char, gr.sizeof_gr_complex, [
        dtv.dvbt_energy_dispersal(1),
        dtv.dvbt_reed_solomon_enc(*REED_SOLOMON),
        dtv.dvbt_convolutional_interleaver(*OUTER),
        dtv.dvbt_inner_coder(1, DATA_CARRIERS, *MODE, dtv.C1_2),
        dtv.dvbt_bit_inner_interleaver(DATA_CARRIERS, *MODE, dtv.T2k),
        dtv.dvbt_symbol_inner_interleaver(DATA_CARRIERS, dtv.T2k, direction=1),
        dtv.dvbt_map(DATA_CARRIERS, *MODE, dtv.T2k, gain=1),
        dtv.dvbt_reference_signals(gr.sizeof_gr_complex, DATA_CARRIERS, FFT_SAMPLES, *SIGNALLED),
        digital.ofdm_cyclic_prefixer(FFT_SAMPLES, FFT_SAMPLES + GUARD_SAMPLES),
    ]  # fmt: skip


def receive():
    return gr.sizeof_gr_complex, gr.sizeof_char, [
        dtv.dvbt_ofdm_sym_acquisition(1, FFT_SAMPLES, CARRIERS, GUARD_SAMPLES, ASSUMED_SNR_DB),
        fft.fft_vcc(FFT_SAMPLES, forward=True, window=[], shift=True),
        dtv.dvbt_demod_reference_signals(
            gr.sizeof_gr_complex, FFT_SAMPLES, DATA_CARRIERS, *SIGNALLED
        ),
        dtv.dvbt_demap(DATA_CARRIERS, *MODE, dtv.T2k, gain=1),
        dtv.dvbt_symbol_inner_interleaver(DATA_CARRIERS, dtv.T2k, direction=0),
        dtv.dvbt_bit_inner_deinterleaver(DATA_CARRIERS, *MODE, dtv.T2k),
        blocks.vector_to_stream(gr.sizeof_char, DATA_CARRIERS),
        dtv.dvbt_viterbi_decoder(*MODE, dtv.C1_2, VITERBI_BLOCK_BITS),
        dtv.dvbt_convolutional_deinterleaver(*OUTER),
        dtv.dvbt_reed_solomon_dec(*REED_SOLOMON),
        dtv.dvbt_energy_descramble(GROUP_PACKETS),
    ]  # fmt: skip


def main():
    direction, source, sink = sys.argv[1:]
    in_bytes, out_bytes, chain = {"send": send, "receive": receive}[direction]()
    graph = gr.top_block()
    graph.connect(blocks.file_source(in_bytes, source), *chain, blocks.file_sink(out_bytes, sink))
    graph.run()


if __name__ == "__main__":
    main()
