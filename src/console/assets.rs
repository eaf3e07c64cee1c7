//! The page's files, which are in the binary.

use crate::http::{self, HTML, JAVASCRIPT, Response, Status};

pub(super) const INDEX: &str = include_str!("page/index.html");

macro_rules! modules {
    ($($name:ident)*) => {
        &[$((concat!("/", stringify!($name), ".js"), include_str!(concat!("page/", stringify!($name), ".js")))),*]
    };
}

const MODULES: &[(&str, &str)] = modules! {
    address admin api bus dbc dialog dom download draw facts fleet format frames health history list live login main
    picker plot sections selection send series settings ticks trace viewport
};

pub(super) fn find(path: &str) -> Response {
    match (path, MODULES.iter().find(|(name, _)| *name == path)) {
        (_, Some(&(_, source))) => Response::ok(JAVASCRIPT, source),
        ("/", _) => Response::ok(HTML, INDEX),
        ("/console.css", _) => http::style_sheet(include_str!("page/console.css")),
        ("/icon.svg", _) => http::icon(),
        _ => Response::text(Status::NotFound, "there is no such page; try /"),
    }
}
