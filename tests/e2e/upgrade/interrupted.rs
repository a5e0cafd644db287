//! A migration that is cut off leaves a journal that opens whole.

use tollmesh_tests::{DiskFaults, size};

use super::coordinator::Upgraded;

#[tokio::test]
async fn a_data_folder_opens_whole_at_whichever_step_its_migration_was_killed() {
    let faults = DiskFaults::build().await;
    for step in (1..).step_by(size("TOLLMESH_TEST_MIGRATION_STRIDE", 29)) {
        let mut upgraded = Upgraded::new("format-1/sandbox/data-folder").await;
        faults.kill_at(&mut upgraded.store.daemon, step);
        let Err(ended) = upgraded.store.daemon.try_start().await else {
            return assert!(step > 1, "nothing was killed");
        };
        assert_eq!(ended.status.code(), None, "step {step}: {ended:?}");
        println!("killed at step {step}");
        upgraded.store.daemon.set_variable("DISK_FAULTS_KILL_AT", 0);
        upgraded.recover().await;
        upgraded.store.assert_answers_as_recorded().await;
    }
}

#[tokio::test]
async fn a_database_opens_whole_after_its_migration_lost_its_connection_at_the_last_step() {
    let mut upgraded = Upgraded::new("format-1/sandbox/postgres").await;
    let database = upgraded.store.database.take().unwrap();
    let hang_up = "CREATE FUNCTION hang_up() RETURNS trigger LANGUAGE plpgsql AS \
        'BEGIN PERFORM pg_terminate_backend(pg_backend_pid()); RETURN NEW; END'; \
        CREATE TRIGGER hang_up BEFORE UPDATE ON tollmesh_schema FOR EACH ROW EXECUTE FUNCTION hang_up()";
    database.query(hang_up).await;
    upgraded.store.daemon.refusal().await.assert_failed_with(&["migrating"]);
    assert_eq!(database.query("SELECT version FROM tollmesh_schema WHERE part = 'journal'").await, "1");

    database.query("DROP FUNCTION hang_up CASCADE").await;
    upgraded.recover().await;
    upgraded.store.assert_answers_as_recorded().await;
}
