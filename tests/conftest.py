import gc
import signal

import pytest
from hypothesis import HealthCheck, settings

from hybridest_nodes.garbage import collect_rarely
from support import Client

pytest_plugins = ["quick"]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


# The longest go first, so that no worker is left alone with one at the end. But three files use
# every estimator, and wait for test_docs to compile those, or each would compile them too.
ORDER = ["test_docs", "loop", "robots", "language"]
ORDER += ["test_refits", "test_public_names", "test_wheel"]

# As if marked `slow`: tests of the smoother and the tuner.
SLOW = {
    "test_a_disturbance_costs_little_more_than_the_better_of_believing_and_leaving_out",
    "test_a_sound_stream_is_healthy_throughout",
    "test_kernels_neither_keep_nor_lose_pythons_objects",
    "test_leaping_gives_what_stepping_does",
    "test_plain_readings_are_weighed_and_gated_as_any_others",
    "test_the_coordinated_turn_as_textbooks_print_it",
    "test_onboard_sensors_and_a_nonlinear_leg_still_give_the_modes",
    "test_parameters_that_the_log_cannot_tell_apart_are_named",
    "test_what_is_known_outlasts_a_pause_of_seconds_at_any_rate",
    "test_a_copy_carries_on_alike_from_any_point",
    "test_bad_input_raises_nothing_but_input_error_and_changes_nothing",
    "test_a_lags_probabilities_are_those_of_smoothing_the_log_so_far",
    "test_a_restored_stream_goes_on_to_the_last_digit",
    "test_ranges_that_come_one_at_a_time_need_no_prior",
    "test_smoothing_stops_chatter",
    "test_the_defaults_work_and_the_objective_only_falls",
    "test_leaping_back_gives_what_smoothing_the_log_so_far_does",
    "test_a_switching_matrix_is_fitted_alike_from_any_guess",
    "test_any_guess_of_a_covariance_ends_at_the_likeliest",
    "test_rough_guesses_are_corrected_to_within_their_uncertainty",
    "test_the_command_keeps_the_comments_and_reports_agreement",
    "test_thresholds_are_found_from_any_guess_and_origin",
    "test_the_dwell_and_the_jumps_are_learned",
}


def pytest_configure():
    collect_rarely()
    # A shell's background job ignores Ctrl-C, and so would the commands that tests interrupt.
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.originalname in SLOW:
            item.add_marker(pytest.mark.slow)
    rank = {name: k for k, name in enumerate(ORDER)}
    items.sort(key=lambda k: rank.get(k.path.stem, rank.get(k.path.parent.name, len(rank))))


def pytest_collection_finish():
    gc.freeze()  # or each full collection reads all that the imports made


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def client():
    client = Client()
    yield client
    client.context.destroy()
