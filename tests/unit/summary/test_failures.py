import pytest

from litellm_context_relay.summary.failures import exit_code, failure_lines


@pytest.mark.parametrize(
    "line",
    [
        "FAILED tests/test_a.py::test_b - assert 1 == 2",
        "E       assert 1 == 2",
        "ValueError: the port is taken",
        "--- FAIL: TestRetry (0.00s)",
        "./main.go:12:2: undefined: retry",
        "error[E0308]: mismatched types",
        "thread 'main' panicked at src/main.rs:2:5:",
        "test batch::sizes ... FAILED",
        "src/a.ts(3,7): error TS2322: Type 'string' is not assignable to type 'number'.",
        "main.c:4:1: error: expected ';' before '}' token",
        "FAIL src/a.test.ts",
        "✗ retries twice",
        "not ok 3 - retries twice",
        "Tests: 2 failed, 40 passed",
        "bash: cargo: command not found",
    ],
)
def test_a_report_of_failure_is_found_in_colour_too(line):
    assert failure_lines(f"ok\n{line}\nok") == failure_lines(f"\x1b[31m{line}\x1b[0m\r\n") == [line]


@pytest.mark.parametrize(
    "line",
    [
        "test_error_is_raised PASSED",
        "test result: ok. 12 passed; 0 failed",
        "    raise ValueError(message)",
        "  error: string;",
        "\tif err != nil {",
        '    status = "FAILED"',
        "  FAILED = 3",
        "except OSError as error:",
    ],
)
def test_passing_tests_and_source_code_are_not(line):
    assert failure_lines(line) == []


def test_of_many_failures_the_first_and_the_last_are_kept_and_none_is_long():
    found = failure_lines("\n".join(f"{'word ' * 900}FAILED case {n} {'word ' * 900}" for n in range(50)))
    assert [int(line.split("case ")[1].split()[0]) for line in found] == [0, 1, 2, 3, 48, 49]
    assert max(map(len, found)) <= 240


@pytest.mark.parametrize(
    ("output", "code"),
    [
        ("Exit code: 1\nWall time: 0 seconds", 1),
        ("Chunk ID: 1f\nProcess exited with code 0\n", 0),
        ("x" * 900 + "\n\nCommand exited with code 127", 127),
        ('{"output":"","metadata":{"exit_code":2}}', 2),
        ("x" * 900 + " exit code 3 " + "x" * 900, None),
    ],
)
def test_the_exit_code_is_read_from_either_end(output, code):
    assert exit_code(output) == code
