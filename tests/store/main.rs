//! The store through its public interface: the state file, and one suite for all three databases.

mod backend;
mod configuration;
mod node;
mod sharing;
mod state;

/// Makes each scenario a test on every database.
macro_rules! suite {
    ($($file:ident::$scenario:ident,)*) => {
        mod sqlite {
            $(#[test]
            fn $scenario() {
                crate::$file::$scenario(&crate::backend::Backend::sqlite());
            })*
        }

        #[cfg(feature = "postgres")]
        mod postgres {
            $(#[test]
            #[ignore = "needs a server; tests/e2e/test_fleet.py starts one and runs this"]
            fn $scenario() {
                crate::$file::$scenario(&crate::backend::Backend::postgres(stringify!($scenario)));
            })*
        }

        #[cfg(feature = "mysql")]
        mod mysql {
            $(#[test]
            #[ignore = "needs a server; tests/e2e/test_fleet.py starts one and runs this"]
            fn $scenario() {
                crate::$file::$scenario(&crate::backend::Backend::mysql(stringify!($scenario)));
            })*
        }
    };
}

suite! {
    configuration::a_new_database_is_filled_from_the_file,
    configuration::nodes_that_start_at_once_all_succeed,
    configuration::patterns_merge_by_name,
    configuration::a_bad_row_rejects_the_whole_update,
    configuration::a_mistyped_list_row_changes_nothing,
    configuration::a_decimal_escalation_factor_is_read,
    configuration::the_cache_outlasts_an_outage_and_a_restart,
    configuration::lists_go_both_ways,
    configuration::rows_written_by_hand_can_be_removed,
    configuration::list_changes_wait_out_an_outage,
    configuration::lists_survive_a_new_or_emptied_database,
    configuration::a_newer_database_is_left_alone,
    sharing::bans_lifts_and_lists_reach_every_node,
    sharing::a_late_node_gets_everything_and_brings_its_own,
    sharing::a_race_is_announced_once,
    sharing::a_late_node_does_not_undo_a_lift,
    sharing::a_purge_ends_only_what_came_before,
    sharing::failures_reach_the_others_once,
    sharing::a_database_that_lost_changes_gets_them_back,
    sharing::sharing_goes_on_after_its_tables_are_dropped,
    sharing::old_rows_are_pruned,
    sharing::random_changes_and_outages_end_in_agreement,
}
