//! The cases in tests/clients/sessions, whose client is npm's `ws`. Each runs against a node that is
//! called directly, and against a coordinator that hands the session to a node.

use serde_json::json;
use tollmesh_tests::{Config, Daemon, Program, Upstream, node_script, run};

async fn directly(case: &str, config: Config) {
    passes(case, &Daemon::run(Program::Node, config).await, "local").await;
}

async fn through_a_node(case: &str, config: Config) {
    let mut gateway = Daemon::new(Program::Dev, config).with_arguments(&["--nodes", "1"]);
    gateway.start().await;
    passes(case, &gateway, gateway.ready["nodes"][0]["node_id"].as_str().unwrap()).await;
}

async fn passes(case: &str, gateway: &Daemon, served_by: &str) {
    let upstream = Upstream::start().await;
    let world = json!({
        "url": gateway.url(),
        "key": gateway.post("/balance?usd=5", "").buy().await.json()["key"],
        "servedBy": served_by,
        "upstream": upstream.url(""),
        "pid": gateway.process().id(),
    });
    let mut script = node_script("tests/clients/sessions/run.js");
    assert_eq!(run(script.arg(case).arg(world.to_string())).await.json(), "passed");
}

macro_rules! cases {
    ($($case:ident $({ $($key:literal = $value:literal),* })?,)*) => {$(
        mod $case {
            fn config() -> super::Config {
                super::Config::sandbox()$($(.set($key, $value))*)?
            }

            #[tokio::test]
            async fn directly() {
                super::directly(stringify!($case), config()).await;
            }

            #[tokio::test]
            async fn through_a_node() {
                super::through_a_node(stringify!($case), config()).await;
            }
        }
    )*};
}

cases! {
    a_session_starts_with_its_terms_and_is_counted,
    requests_are_answered_in_any_order_and_never_from_the_cache,
    more_requests_than_may_run_at_once_are_all_answered,
    a_one_megabyte_session_gets_none_of_a_fifty_megabyte_reply,
    a_bad_message_gets_invalid_request_and_the_session_lives,
    bad_parameters_get_400_before_any_challenge,
    two_upgrades_at_once_with_one_token_make_one_session,
    a_session_ends_when_its_time_is_over,
    a_protocol_violation_closes_that_one_session_with_its_code,
    what_looks_secret_is_kept_from_an_untrusted_node,
    a_relay_passes_messages_pings_and_close_codes_unchanged,
    the_upstream_picks_the_subprotocol,
    a_targets_credentials_go_to_it_alone_and_its_first_words_arrive,
    exactly_the_bytes_bought_are_delivered_in_both_directions,
    no_fragment_of_a_message_that_would_cross_the_limit_is_delivered,
    time_can_run_out_in_the_middle_of_a_frame,
    an_upstream_that_drops_or_breaks_the_protocol_gives_1011_and_a_refund,
    a_target_that_cannot_be_reached_leaves_the_token_unspent,
    a_client_that_reads_nothing_holds_back_only_its_own_upstream,
    an_upstream_that_reads_nothing_holds_back_its_client,
    a_transparent_relay_carries_no_message_of_ours_and_ends_with_1008,
    one_url_with_a_key_connects_again_and_again,
    an_upstream_gets_the_headers_that_are_meant_for_it,
    a_bad_header_or_a_refused_handshake_costs_nothing,
    compression_is_agreed_end_to_end_and_metered_as_it_is_on_the_wire,
    empty_frames_use_up_a_session,
    a_steady_reader_is_kept_and_one_that_stops_is_dropped { "sessions.ping_interval" = "1s" },
    a_silent_peer_is_pinged_and_dropped_if_it_does_not_answer { "sessions.ping_interval" = "4s" },
    each_limit_refuses_what_is_past_it_and_no_more {
        "sessions.open" = 3, "sessions.message_size" = "2MiB", "sessions.buffer_size" = "1100KiB"
    },
}
