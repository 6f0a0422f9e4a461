import itertools
import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from autoslo_warehouse.provider import Credentials, ProviderError, TransientProviderError
from autoslo_warehouse.redshift.session import open_session
from tests.support.redshift.contract import AUTOSCALER
from tests.support.redshift.polling import NAME, leftovers, provider_for, spin_up, tear_down
from tests.support.redshift.wire import SqlError


@pytest.fixture
def provider(cloud, redshift_config):
    return provider_for(cloud, redshift_config)


def sent(cloud, start):
    return sum(sql.startswith(start) for _, sql in cloud.statements)


def test_a_successor_finishes_a_spinup_that_crashed_after_any_step(cloud, redshift_config):
    provider = provider_for(cloud, redshift_config)
    for steps in itertools.count(1):
        name, cloud.effects_until_crash = f"prod-16rpu-{steps}", steps
        if spin_up(cloud, provider, name):
            break
        cloud.effects_until_crash = None

        provider = provider_for(cloud, redshift_config)
        assert spin_up(cloud, provider, name), steps
        assert (name, 'SELECT 1 FROM "public"."orders" LIMIT 1') in cloud.statements
        assert len(cloud.workgroups) - 1 == len(cloud.share.consumers) == steps
    assert steps > 10


def test_a_successor_sweeps_up_a_spinup_that_crashed_after_any_step(cloud, redshift_config):
    cloud.add_workgroup("prod-16rpu-2")
    provider = provider_for(cloud, redshift_config)
    for steps in itertools.count(1):
        cloud.effects_until_crash = steps
        if spin_up(cloud, provider):
            break
        cloud.effects_until_crash = None

        provider = provider_for(cloud, redshift_config)
        (orphan,) = (cluster for cluster in provider.clusters() if not cluster.adopted)
        assert tear_down(cloud, provider, orphan.name), steps
        assert leftovers(cloud, "prod-16rpu-2") == set(), steps
    assert steps > 10
    assert cloud.workgroups["prod-16rpu-2"]["status"] == "AVAILABLE"


def test_a_crash_after_any_step_of_a_teardown_leaves_no_orphan(cloud, redshift_config):
    provider = provider_for(cloud, redshift_config)
    for steps in itertools.count(1):
        spin_up(cloud, provider)
        cloud.effects_until_crash = steps
        finished = tear_down(cloud, provider)
        cloud.effects_until_crash = None
        if finished:
            break

        provider = provider_for(cloud, redshift_config)
        assert provider.clusters()[1].deleting, steps
        with pytest.raises(ProviderError, match="being deleted"):
            provider.spin_up(NAME, 16)
        assert tear_down(cloud, provider), steps
        assert leftovers(cloud) == set(), steps
    assert steps > 5


@pytest.mark.parametrize("code", ["ThrottlingException", "InternalServerException"])
def test_a_life_survives_passing_faults_in_every_call(cloud, provider, code):
    for operation in cloud.policies[AUTOSCALER]["Statement"][:3]:
        for action in operation["Action"]:
            cloud.faults[action.partition(":")[2]] = [code] * 2
    cloud.faults["ListWorkgroups"].clear()

    assert spin_up(cloud, provider) and tear_down(cloud, provider)

    assert not any(cloud.faults.values())
    assert leftovers(cloud) == set()
    assert (sent(cloud, "GRANT USAGE ON DATASHARE"), sent(cloud, "REVOKE")) == (1, 1)


def test_conflicts_are_waited_out_without_repeating_sql(cloud, provider):
    for verb, noun in itertools.product(("Create", "Delete"), ("Namespace", "Workgroup")):
        cloud.faults[verb + noun] = ["ConflictException"] * 3

    assert spin_up(cloud, provider) and tear_down(cloud, provider)

    assert not any(cloud.faults.values())
    assert leftovers(cloud) == set()
    assert sent(cloud, "REVOKE") == 1


def test_a_listing_is_whole_or_an_error(cloud, provider):
    spin_up(cloud, provider)
    cloud.faults["ListTagsForResource"] = ["ThrottlingException"]

    with pytest.raises(TransientProviderError, match="Throttling"):
        provider.clusters()


def test_no_capacity_is_retried_and_rolls_back_without_sql(cloud, provider):
    cloud.faults["CreateWorkgroup"] = ["InsufficientCapacityException"] * 99

    assert spin_up(cloud, provider, polls=4) is None
    with pytest.raises(TransientProviderError, match="InsufficientCapacity"):
        provider.spin_up(NAME, 16)

    assert tear_down(cloud, provider)
    assert leftovers(cloud) == set() and cloud.statements == []


def test_a_size_that_the_region_lacks_fails_at_once_and_rolls_back(cloud, provider):
    with pytest.raises(ProviderError, match="no such base capacity"):
        spin_up(cloud, provider, "prod-1024rpu-1", 1024)

    assert tear_down(cloud, provider, "prod-1024rpu-1")
    assert leftovers(cloud) == set()


def test_a_workgroup_stuck_in_creating_is_deleted_once_aws_allows_it(cloud, provider):
    cloud.stuck.add(NAME)
    assert spin_up(cloud, provider, polls=6) is None
    assert tear_down(cloud, provider, polls=3) is None
    assert NAME in [cluster.name for cluster in provider.clusters()]

    cloud.stuck.clear()
    assert tear_down(cloud, provider)
    assert leftovers(cloud) == set() and cloud.statements == []


def test_expired_aws_credentials_pause_a_spinup_until_they_are_replaced(
    cloud, provider, monkeypatch
):
    spin_up(cloud, provider, polls=2)
    cloud.expired_keys.add(AUTOSCALER)
    with pytest.raises(TransientProviderError, match="refused the credentials"):
        provider.spin_up(NAME, 16)

    monkeypatch.setenv("AWS_ACCESS_KEY_ID", f"{AUTOSCALER}.rotated")
    assert spin_up(cloud, provider)


def test_a_missing_permission_is_named_and_not_retried(cloud, provider):
    cloud.policies[AUTOSCALER]["Statement"][1]["Action"].remove("redshift-serverless:TagResource")

    with pytest.raises(ProviderError, match=r"TagResource.*IAM policy"):
        spin_up(cloud, provider)
    assert leftovers(cloud) == set()


def test_a_burst_of_connections_shares_one_password(cloud, provider):
    with ThreadPoolExecutor(8) as threads:
        assert len(set(threads.map(provider.credentials, ["main"] * 32))) == 1
    assert len(cloud.calls) == 1


def test_a_password_is_always_valid_and_outlasts_most_of_an_hour_without_aws(cloud, provider):
    endpoint = provider.clusters()[0].endpoint

    def log_in():
        with open_session("main", endpoint, provider.credentials("main")):
            pass

    for _ in range(4):
        cloud.advance(2000)
        log_in()
    cloud.api_down = True
    cloud.advance(3500)
    log_in()
    cloud.advance(100)
    with pytest.raises(TransientProviderError, match="no answer from AWS"):
        provider.credentials("main")


def test_a_waking_workgroup_may_refuse_logins(cloud, provider):
    cloud.refused_logins = 6

    assert spin_up(cloud, provider)
    assert sent(cloud, "GRANT USAGE ON DATASHARE") == 1


def test_a_grant_that_is_slow_to_arrive_is_not_sent_again(cloud, provider):
    cloud.faults["CREATE"] = [SqlError("42704", "Datashare sales_share does not exist")] * 3

    assert spin_up(cloud, provider)
    assert sent(cloud, "GRANT USAGE ON DATASHARE") == 1


def test_failing_sql_stops_within_the_minute_already_billed(cloud, provider):
    cloud.share.objects = [("schema", "public", "")]
    spin_up(cloud, provider, polls=3)
    started_s = cloud.now_s

    with pytest.raises(ProviderError, match="holds no table"):
        spin_up(cloud, provider, every_s=5)
    assert cloud.now_s - started_s < 60
    cloud.advance(600)
    with pytest.raises(ProviderError, match="holds no table"):
        provider.spin_up(NAME, 16)

    assert sent(cloud, "CREATE DATABASE") == 4
    assert tear_down(cloud, provider) and leftovers(cloud) == set()


def test_a_consumer_that_cannot_read_is_never_returned(cloud, provider):
    cloud.faults["SELECT 1"] = [SqlError("XX000", "the producer is paused")] * 99

    with pytest.raises(ProviderError, match="producer is paused"):
        spin_up(cloud, provider)


def test_a_refused_grant_fails_at_once_and_a_refused_revoke_leaks_nothing(cloud, provider, caplog):
    cloud.share.sharers.clear()

    with pytest.raises(ProviderError, match=r"GRANT USAGE.*permission denied"):
        spin_up(cloud, provider)
    assert tear_down(cloud, provider)

    assert leftovers(cloud) == set()
    assert (sent(cloud, "GRANT"), sent(cloud, "REVOKE")) == (1, 1)
    assert "Leaving the grant" in caplog.text


def test_the_workgroup_goes_while_the_producer_is_down_and_the_grant_afterwards(cloud, provider):
    spin_up(cloud, provider)
    cloud.refused_logins = 99

    assert tear_down(cloud, provider, polls=4) is None
    assert NAME not in cloud.workgroups

    cloud.refused_logins = 0
    assert tear_down(cloud, provider) and leftovers(cloud) == set()


def test_a_server_that_the_roots_do_not_vouch_for_gets_no_password(cloud, redshift_config):
    with pytest.raises(ProviderError, match=r"certificate verify failed.*ca_file"):
        spin_up(cloud, provider_for(cloud, redshift_config, ca_file=None))
    assert cloud.database("main").users == {"IAMR:owner"}


def test_a_certificate_for_another_host_is_refused(cloud, provider):
    cloud.workgroups["main"]["endpoint"]["address"] = "localhost"

    with pytest.raises(ProviderError, match="does not match host name"):
        spin_up(cloud, provider)


def test_a_server_that_never_answers_is_given_up_on(cloud, provider, monkeypatch):
    monkeypatch.setattr("autoslo_warehouse.redshift.session.CONNECT_TIMEOUT_S", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        endpoint = replace(provider.clusters()[0].endpoint, port=silent.getsockname()[1])
        with (
            pytest.raises(TransientProviderError, match=r"no answer.*security groups"),
            open_session("main", endpoint, Credentials("user", "password")),
        ):
            pass


def test_death_takes_the_word_of_aws_and_of_the_endpoint(cloud, provider):
    endpoint = spin_up(cloud, provider)
    cloud.api_down = True
    assert provider.is_alive(NAME, endpoint)

    cloud.servers[NAME].close()
    with pytest.raises(TransientProviderError):
        provider.is_alive(NAME, endpoint)

    cloud.api_down = False
    assert not provider.is_alive(NAME, endpoint)

    cloud.workgroups[NAME]["status"] = "MODIFYING"
    with pytest.raises(TransientProviderError, match="modifying"):
        provider.is_alive(NAME, endpoint)
