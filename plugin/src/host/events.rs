//! Event routes, and the `$mcx_…` variables that describe the event to them.

use std::{
    cell::RefCell,
    ffi::{CStr, CString, c_int},
    ptr,
};

use mcx_procedures::{Event, EventKind};

use super::{
    Table,
    sys::{self, Opaque, PvExport, PvValue, SipMsg, Str},
};

thread_local! {
    /// The values of [`VARIABLES`] while a route runs.
    static VALUES: RefCell<Vec<Option<CString>>> = const { RefCell::new(Vec::new()) };
}

const fn variable(
    name: &'static str,
    get: Option<extern "C" fn(*mut SipMsg, *mut Opaque, *mut PvValue) -> c_int>,
) -> PvExport {
    PvExport {
        name: if get.is_some() { Str::of(name) } else { Str::NULL },
        kind: sys::PVT_OTHER,
        get,
        unused: [ptr::null(); 4],
        parameter: 0,
    }
}

pub static VARIABLES: Table<[PvExport; 9]> = Table([
    variable("mcx_event", Some(get::<0>)),
    variable("mcx_service", Some(get::<1>)),
    variable("mcx_user", Some(get::<2>)),
    variable("mcx_group", Some(get::<3>)),
    variable("mcx_alert", Some(get::<4>)),
    variable("mcx_area", Some(get::<5>)),
    variable("mcx_area_kind", Some(get::<6>)),
    variable("mcx_alias", Some(get::<7>)),
    variable("", None),
]);

extern "C" fn get<const INDEX: usize>(
    message: *mut SipMsg,
    parameter: *mut Opaque,
    value: *mut PvValue,
) -> c_int {
    let text = VALUES.with_borrow(|values| Some(Str::of(values.get(INDEX)?.as_ref()?.to_str().ok()?)));
    // SAFETY: the pointers are the host's own. The text is terminated, as some modules assume, and
    // stays in `VALUES` until the route has ended.
    unsafe {
        match text {
            Some(text) => sys::pv_get_strval(message, parameter, value, &text),
            None => sys::pv_get_null(message, parameter, value),
        }
    }
}

/// Runs the script's route for the event, or the KEMI function `callback`, if there is one.
pub fn run_event_route(event: &Event, callback: Option<&str>) {
    let route: &CStr = match event.kind {
        EventKind::AlertRaised | EventKind::AlertCancelled => c"mcx:alert",
        EventKind::AreaEntered | EventKind::AreaLeft => c"mcx:area",
        EventKind::Affiliated | EventKind::Deaffiliated => c"mcx:affiliation",
        EventKind::AliasActivated | EventKind::AliasDeactivated | EventKind::AliasRefused => c"mcx:alias",
        _ => return,
    };
    // SAFETY: the route list does not change after start-up, and a lookup gives an index into it.
    let (actions, kemi) = unsafe {
        let index = usize::try_from(sys::route_lookup(&raw mut sys::event_rt, route.as_ptr())).ok();
        (
            index.map(|index| *sys::event_rt.routes.add(index)).filter(|actions| !actions.is_null()),
            sys::sr_kemi_eng_get(),
        )
    };
    let callback = callback.filter(|_| !kemi.is_null()).and_then(|name| CString::new(name).ok());
    if actions.is_none() && callback.is_none() {
        return;
    }
    let values = [
        Some(event.kind.name()),
        Some(event.service.names().name),
        event.user.as_deref(),
        event.group.as_deref(),
        event.alert.as_deref(),
        event.area.as_deref(),
        event.area_kind.map(|kind| kind.name()),
        event.functional_alias.as_deref(),
    ];
    VALUES.set(values.map(|value| CString::new(value?).ok()).into());
    let text = |text: &CStr| Str::of(text.to_str().unwrap_or_default());
    // SAFETY: this is the engine's main thread, outside any other route. Both names are terminated,
    // as the KEMI engines need, and what the route leaves behind is freed as the core does after a request.
    unsafe {
        let message = sys::faked_msg_next();
        sys::route_type = sys::EVENT_ROUTE;
        match (&callback, actions) {
            (Some(callback), _) => {
                sys::sr_kemi_route(kemi, message, sys::EVENT_ROUTE, &text(callback), &text(route))
            }
            (None, actions) => {
                actions.map_or(0, |actions| sys::run_top_route(actions, message, ptr::null_mut()))
            }
        };
        sys::reset_avps();
        sys::xavp_reset_list();
        sys::xavu_reset_list();
        sys::xavi_reset_list();
    }
    VALUES.take();
}
