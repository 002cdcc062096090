"""GNU Radio's stock blocks doing the same sums, under the system's Python. Prints seconds."""

import sys
import time

from gnuradio import blocks, gr

BUFFER_ITEMS = 1 << 16


def main(path, channels, frame_samples):
    graph, kept = gr.top_block(), []

    def large(block):
        block.set_min_output_buffer(BUFFER_ITEMS)
        kept.append(block)
        return block

    source = large(blocks.file_source(gr.sizeof_gr_complex * channels, path, False))
    split = large(blocks.vector_to_streams(gr.sizeof_gr_complex, channels))
    beam = large(blocks.add_cc())
    graph.connect(source, split)
    graph.connect(beam, blocks.null_sink(gr.sizeof_gr_complex))
    for i in range(channels):
        graph.connect((split, i), large(blocks.multiply_const_cc(0.5 + 0.1j)), (beam, i))
        for j in range(i + 1):
            product = large(blocks.multiply_conjugate_cc())
            graph.connect((split, i), (product, 0))
            graph.connect((split, j), (product, 1))
            total = blocks.integrate_cc(frame_samples // 100)
            graph.connect(product, total, blocks.null_sink(gr.sizeof_gr_complex))
    started_s = time.perf_counter()
    graph.run()
    print(time.perf_counter() - started_s)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
