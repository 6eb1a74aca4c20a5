from beam_moments_pipelines.readers import blocks, events

TEXT = "\ufeff\r\nWell, Prince,\tso\u00a0Genoa\r\n \r\n  and Lucca\u2003and\r\nwell"


def test_words_are_split_as_python_splits_them(read):
    reading = read(TEXT, "book.txt", item="word")
    assert (reading.items, reading.missing) == (TEXT[1:].split(), 0)


def test_lines_are_as_written_and_blank_ones_are_skipped(read):
    reading = read(TEXT, "book.txt", item="line")
    assert reading.items == ["Well, Prince,\tso\u00a0Genoa", "  and Lucca\u2003and", "well"]


def test_words_by_line(read):
    reading = read("a b\nc\n", "book.txt", item="word", key="line")
    assert (reading.items, reading.column("key")) == (["a", "b", "c"], ["a b", "a b", "c"])


def test_a_table_with_a_word_column_is_a_table(read):
    assert read("word,count\nto be,2\n", "words.txt", item="word").items == ["to be"]


def test_words_need_no_line_breaks(read, tiny_pieces, monkeypatch):
    monkeypatch.setattr(blocks, "MAX_RECORD_BYTES", 100)
    words = [f"w{number}" for number in range(300)]
    assert read(" ".join(words), "book.txt", item="word").items == words


def test_long_blocks_become_batches_that_own_their_buffers(read, monkeypatch):
    monkeypatch.setattr(events, "BATCH_ROWS", 1000)
    reading = read("word " * 10_000, "book.txt", item="word")
    assert [len(batch) for batch in reading.batches] == [1000] * 10
    assert all(batch.get_total_buffer_size() < 1.1 * batch.nbytes for batch in reading.batches)
