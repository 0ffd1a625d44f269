//! When a call is over, by what the IMS core says of its dialogs.

use super::notifier::*;
use super::*;

#[tokio::test(start_paused = true)]
async fn a_call_is_over_only_when_its_last_dialog_is_in_any_order_of_notifies() {
    let cancelled = " event='cancelled' code='487'>terminated";
    let timed_out = " event='timeout'>terminated";
    type Story<'a> = &'a [&'a [(u32, &'a str)]];
    let stories: [(&str, Story<'_>, bool); 14] = [
        ("full", &[&[(1, RINGING)], &[(1, ANSWERED), (1, ENDED)]], true),
        ("full", &[&[(1, ANSWERED)], &[(1, " event='timeout' code='408'>terminated")]], false),
        ("partial", &[&[(1, ANSWERED)], &[(1, cancelled)]], true),
        ("partial", &[&[(1, RINGING)], &[(1, cancelled)], &[(2, ANSWERED)]], true),
        ("full", &[&[(1, RINGING)], &[(1, timed_out)], &[], &[(2, RINGING)]], true),
        ("full", &[&[(1, RINGING)], &[(1, ENDED)], &[(1, ANSWERED)]], true),
        ("partial", &[&[(1, RINGING), (2, RINGING)], &[(2, ANSWERED)], &[(1, cancelled)]], true),
        ("full", &[&[(1, ANSWERED)], &[(1, " event='replaced'>terminated")], &[]], true),
        ("partial", &[&[(1, ANSWERED), (2, RINGING)], &[(1, ENDED)], &[(2, ANSWERED)]], true),
        ("full", &[&[], &[(9, ENDED)]], true),
        ("full", &[&[(1, RINGING)], &[(1, REFUSED)]], false),
        ("partial", &[&[(1, RINGING)], &[(1, ANSWERED)], &[(1, ENDED)]], false),
        ("partial", &[&[(1, RINGING), (2, RINGING)], &[(2, ANSWERED)], &[(2, ENDED)]], false),
        ("full", &[&[(1, ANSWERED)], &[(9, ANSWERED)]], false),
    ];
    for (extent, story, is_live) in stories {
        let rig = Rig::new("");
        let mut core = Notifier::of_call(&rig).await;
        let notifies = Vec::from_iter(story.iter().map(|dialogs| core.write("active", extent, dialogs)));
        for notify in notifies.iter().chain(notifies.iter().rev()) {
            rig.send(notify).await;
            pass(0.5).await;
            assert!(rig.is_live() || !is_live, "{story:?}");
        }
        pass(3.0).await;
        assert_eq!(rig.is_live(), is_live, "{story:?}");
    }
}

/// Every order of every choice of the numbers below `count`.
fn deliveries(count: usize) -> Vec<Vec<usize>> {
    let mut all = vec![Vec::new()];
    let mut next = 0;
    while let Some(shorter) = all.get(next).cloned() {
        all.extend((0..count).filter(|it| !shorter.contains(it)).map(|it| [&shorter[..], &[it]].concat()));
        next += 1;
    }
    all
}

#[tokio::test(start_paused = true)]
async fn the_notify_that_says_that_the_call_is_gone_releases_it_whichever_others_are_late_or_lost() {
    let stories: [[&[(u32, &str)]; 4]; 3] = [
        [&[(1, RINGING), (2, RINGING)], &[(1, ANSWERED)], &[(2, RINGING)], &[(1, ENDED)]],
        [&[(1, RINGING)], &[(2, RINGING)], &[(3, RINGING)], &[(1, REFUSED)]],
        [&[(1, RINGING)], &[(1, REFUSED), (2, RINGING)], &[(2, ANSWERED)], &[(2, ENDED)]],
    ];
    for story in stories {
        for order in deliveries(story.len()).into_iter().filter(|order| order.contains(&3)) {
            let rig = Rig::new("");
            let mut core = Notifier::of_call(&rig).await;
            let states = ["active", "active", "active", "terminated;reason=noresource"];
            let notifies = Vec::from_iter(states.iter().zip(story).map(|(state, it)| core.write(state, "partial", it)));
            for &index in &order {
                rig.send(&notifies[index]).await;
            }
            // Only a call that was not known to be answered waits for its other forks.
            let before_end = order.iter().take_while(|&&index| index != 3);
            let was_answered = before_end.flat_map(|&index| story[index]).any(|&(_, state)| state == ANSWERED);
            pass(if was_answered { 2.1 } else { 32.1 }).await;
            assert!(!rig.is_live(), "{story:?} in the order {order:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_is_said_to_be_gone_with_no_end_told_stays_live_until_a_full_state_agrees() {
    for (before, last) in [(RINGING, &[][..]), (ANSWERED, &[]), (ANSWERED, &[(2, REFUSED)])] {
        let rig = Rig::new("");
        let mut core = Notifier::of_call(&rig).await;
        core.say("full", &[(1, before)]).await;
        rig.send(core.write("terminated;reason=noresource", "partial", last)).await;
        pass(40.0).await;
        assert!(rig.is_live(), "{before} {last:?}");
        rig.send(Notifier::new(&rig, &[]).await.write("terminated;reason=noresource", "partial", &[])).await;
        pass(40.0).await;
        assert!(rig.is_live(), "{before} {last:?}");
        Notifier::new(&rig, &[]).await.say("full", &[]).await;
        pass(2.1).await;
        assert!(!rig.is_live(), "{before} {last:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_answer_that_comes_after_a_losing_fork_said_that_the_call_is_gone_keeps_it() {
    let rig = Rig::new("");
    let mut core = Notifier::of_call(&rig).await;
    core.say("full", &[(1, RINGING), (2, RINGING)]).await;
    let answer = core.write("active", "partial", &[(2, ANSWERED)]);
    rig.send(core.write("terminated;reason=noresource", "partial", &[(1, REFUSED)])).await;
    rig.send(answer).await;
    pass(40.0).await;
    assert!(rig.is_live());
}

#[tokio::test(start_paused = true)]
async fn a_ringing_fork_of_a_call_that_is_said_to_be_gone_waits_for_the_next_subscription() {
    for (state, dialogs, is_live) in
        [("active", &[(2, ANSWERED)][..], true), ("terminated;reason=noresource", &[], false)]
    {
        let rig = Rig::new("");
        let mut core = Notifier::of_call(&rig).await;
        core.say("full", &[(1, RINGING), (2, RINGING)]).await;
        let late = core.write("active", "partial", &[(3, RINGING)]);
        for _ in 0..2 {
            rig.send(core.write("terminated;reason=noresource", "partial", &[(1, REFUSED)])).await;
            pass(10.0).await;
        }
        assert!(rig.is_live());
        rig.send(Notifier::new(&rig, &[]).await.write(state, "partial", dialogs)).await;
        rig.send(late).await;
        pass(32.1).await;
        assert_eq!(rig.is_live(), is_live, "{state}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_fork_that_rang_before_the_hang_up_does_not_keep_the_call_by_being_told_late() {
    let rig = Rig::new("");
    let mut core = Notifier::of_call(&rig).await;
    core.say("full", &[(1, ANSWERED)]).await;
    let late = core.write("active", "partial", &[(2, RINGING)]);
    core.say("partial", &[(1, ENDED)]).await;
    rig.send(late).await;
    pass(2.1).await;
    assert!(!rig.is_live());
}

#[tokio::test(start_paused = true)]
async fn a_slow_next_attempt_makes_the_call_live_again_with_its_key() {
    let rig = Rig::new("");
    let mut core = Notifier::of_call(&rig).await;
    core.say("full", &[(1, REFUSED)]).await;
    pass(10.0).await;
    assert!(!rig.is_live());
    core.say("full", &[(2, RINGING)]).await;
    assert!(rig.is_live());

    let refusal = core.write("terminated;reason=noresource", "full", &[(2, REFUSED)]);
    rig.send(&refusal).await;
    pass(70.0).await;
    rig.responses();
    rig.invite_again(2, 5060).await;
    assert!(rig.responses()[0].ends_with(OTTAWA));
    rig.send(&refusal).await;
    pass(5.0).await;
    assert!(rig.is_live());
}

#[tokio::test(start_paused = true)]
async fn the_ims_cores_word_outweighs_the_release_of_the_bearer() {
    let rig = Rig::new("");
    let mut core = Notifier::of_call(&rig).await;
    core.say("full", &[(1, ANSWERED)]).await;
    for event in [CoreEvent::Origination, CoreEvent::Release] {
        rig.gateway.events.hear_from_core(event, Sighting { identity: caller(), ..Sighting::default() }, None);
    }
    pass(2.1).await;
    assert_eq!((rig.is_live(), rig.subscribes().len()), (false, 1));
    core.say("full", &[(1, ANSWERED)]).await;
    assert!(rig.is_live());
}

#[tokio::test(start_paused = true)]
async fn an_end_that_overtakes_another_notify_waits_for_it_or_for_a_full_state() {
    for (then, is_live) in
        [("the missing one", true), ("a full state", false), ("the call's going", false), ("nothing", false)]
    {
        let rig = Rig::new("");
        let mut core = Notifier::of_call(&rig).await;
        core.say("full", &[(1, ANSWERED)]).await;
        let missing = core.write("active", "partial", &[(2, ANSWERED)]);
        core.say("partial", &[(1, ENDED)]).await;
        pass(2.1).await;
        assert_eq!((rig.is_live(), rig.subscribes().len()), (true, 1));
        rig.send(core.write("pending", "full", &[])).await;
        match then {
            "the missing one" => rig.send(missing).await,
            "the call's going" => rig.send(core.write("terminated;reason=noresource", "partial", &[])).await,
            "a full state" => core.say("full", &[]).await,
            _ => pass(30.0).await,
        }
        assert_eq!(rig.is_live(), is_live, "{then}");
        pass(40.0).await;
        assert_eq!(rig.is_live(), is_live, "{then}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_losing_forks_end_does_not_release_a_call_whose_answer_may_have_been_missed() {
    for (then, is_live) in
        [("the answer", true), ("a full state", false), ("the call's going", false), ("nothing", false)]
    {
        let rig = Rig::new("");
        let mut core = Notifier::of_call(&rig).await;
        core.say("full", &[(1, RINGING)]).await;
        let answer = core.write("active", "partial", &[(2, ANSWERED)]);
        core.say("partial", &[(1, REFUSED)]).await;
        pass(10.0).await;
        assert!(rig.is_live());
        match then {
            "the answer" => rig.send(answer).await,
            "a full state" => core.say("full", &[]).await,
            "the call's going" => rig.send(core.write("terminated;reason=noresource", "partial", &[])).await,
            _ => pass(20.0).await,
        }
        pass(2.1).await;
        assert_eq!(rig.is_live(), is_live, "{then}");
        // The call was never seen answered, so its release can be taken back.
        core.say("full", &[(3, RINGING)]).await;
        assert!(rig.is_live(), "{then}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_notify_that_sends_us_away_says_nothing_by_being_empty() {
    for (reason, is_live) in [("deactivated", true), ("probation", true), ("timeout", true), ("noresource", false)] {
        let rig = Rig::new("");
        let mut core = Notifier::of_call(&rig).await;
        core.say("full", &[(1, ANSWERED)]).await;
        rig.send(core.write(&format!("terminated;reason={reason}"), "full", &[])).await;
        assert_eq!(rig.is_live(), is_live, "{reason}");
    }
}
